<?xml version="1.0" encoding="UTF-8"?>
<!-- Gadgetron starts ir2d2 for each scan, in the first Python on its PATH. -->
<configuration>
  <version>2</version>
  <readers>
    <!-- Unlike the core's AcquisitionReader, this one takes the client's -P and -T compression. -->
    <reader><dll>gadgetron_mricore</dll><classname>GadgetIsmrmrdAcquisitionMessageReader</classname></reader>
    <reader><dll>gadgetron_core_readers</dll><classname>WaveformReader</classname></reader>
  </readers>
  <writers>
    <writer><dll>gadgetron_core_writers</dll><classname>ImageWriter</classname></writer>
  </writers>
  <stream>
    <external>
      <execute name="gadget.server.execute" target="run" type="python"/>
      <configuration>
        <!-- Any setting can be a property; "config" names a preset. -->
        <property name="config" value="ir2d2"/>
      </configuration>
    </external>
  </stream>
</configuration>

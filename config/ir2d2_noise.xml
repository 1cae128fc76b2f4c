<?xml version="1.0" encoding="UTF-8"?>
<!-- As ir2d2.xml, but Gadgetron first whitens the data, also with a noise scan from its storage.
     The images are then in units of the noise, and the maps are those of the whitened channels. -->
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
    <gadget><dll>gadgetron_mricore</dll><classname>NoiseAdjustGadget</classname></gadget>
    <external>
      <execute name="gadget.server.execute" target="run" type="python"/>
      <configuration>
        <!-- Any setting can be a property; "config" names a preset. -->
        <property name="config" value="ir2d2"/>
        <property name="whiten" value="false"/>
      </configuration>
    </external>
  </stream>
</configuration>

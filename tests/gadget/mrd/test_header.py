import pytest

from gadget.mrd.header import parse_header
from ir2d2_core.errors import InputError
from tests.support.scans import header_xml

XML = header_xml(
    (64, 48, 1),
    limits={"average": 2},
    system="<systemVendor>Müller</systemVendor><receiverChannels>8</receiverChannels>",
    extra="<subjectInformation><patientName>Doe</patientName></subjectInformation>"
    "<measurementInformation><measurementID>1_2_4</measurementID>"
    "<measurementDependency><dependencyType>SenMap</dependencyType><measurementID>2</measurementID>"
    "</measurementDependency><measurementDependency><dependencyType>Noise</dependencyType>"
    "<measurementID>3</measurementID></measurementDependency></measurementInformation>"
    "<userParameters><userParameterLong><name>BitsStored</name><value>12</value></userParameterLong>"
    "</userParameters>",
)


@pytest.mark.parametrize(
    "xml",
    [
        XML,
        XML.encode() + b"\0",
        XML.encode("utf-8-sig"),
        XML.replace("?>", ' encoding="UTF-16"?>').encode("utf-16"),
        XML.replace("?>", ' encoding="ISO-8859-1"?>').encode("latin-1"),
        f"\n  {XML}".encode("latin-1"),
    ],
    ids=range(6),
)
def test_the_fields_that_we_use(xml):
    header = parse_header(xml)
    assert (header.vendor, header.channels) == ("Müller", 8)
    assert (header.measurement_id, header.noise_dependency) == ("1_2_4", "3")
    assert header.user_parameters == {"BitsStored": "12"}
    assert (header.encodings[0].recon.matrix, header.encodings[0].averages.count) == ((64, 48, 1), 3)
    assert parse_header(header.xml.encode()) == header
    assert "Doe" not in repr(header)


@pytest.mark.parametrize(
    "xml",
    [
        "",
        "Doe",
        XML[:-20],
        "<configuration/>",
        '<!DOCTYPE a [<!ENTITY b "Doe">]><ismrmrdHeader>&b;</ismrmrdHeader>',
    ],
    ids=range(5),
)
def test_other_text_is_refused_without_being_repeated(xml):
    with pytest.raises(InputError) as refusal:
        parse_header(xml)
    assert "Doe" not in str(refusal.value)

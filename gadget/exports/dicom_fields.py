"""The patient, the study and the sequence of an ISMRMRD header, as DICOM attributes."""

import math
import re
from collections.abc import Callable
from datetime import datetime
from xml.etree.ElementTree import Element

from pydicom import Dataset, config
from pydicom.datadict import dictionary_VR
from pydicom.uid import generate_uid
from pydicom.valuerep import MAX_VALUE_LEN, format_number_as_ds, validate_value

from gadget.mrd.header import parse_xml
from gadget.text import printable

_FIELDS = {
    "PatientName": "subjectInformation/patientName",
    "PatientID": "subjectInformation/patientID",
    "PatientBirthDate": "subjectInformation/patientBirthdate",
    "PatientSex": "subjectInformation/patientGender",
    "PatientWeight": "subjectInformation/patientWeight_kg",
    "StudyInstanceUID": "studyInformation/studyInstanceUID",
    "StudyDate": "studyInformation/studyDate",
    "StudyTime": "studyInformation/studyTime",
    "StudyID": "studyInformation/studyID",
    "AccessionNumber": "studyInformation/accessionNumber",
    "ReferringPhysicianName": "studyInformation/referringPhysicianName",
    "StudyDescription": "studyInformation/studyDescription",
    "SeriesDate": "measurementInformation/seriesDate",
    "SeriesTime": "measurementInformation/seriesTime",
    "PatientPosition": "measurementInformation/patientPosition",
    "ProtocolName": "measurementInformation/protocolName",
    "FrameOfReferenceUID": "measurementInformation/frameOfReferenceUID",
    "Manufacturer": "acquisitionSystemInformation/systemVendor",
    "ManufacturerModelName": "acquisitionSystemInformation/systemModel",
    "MagneticFieldStrength": "acquisitionSystemInformation/systemFieldStrength_T",
    "InstitutionName": "acquisitionSystemInformation/institutionName",
    "RepetitionTime": "sequenceParameters/TR",
    "FlipAngle": "sequenceParameters/flipAngle_deg",
}
_CHOICES = {"PatientSex": "M|F|O", "PatientPosition": "(HF|FF)(P|S|DR|DL)"}
_NAME_BYTES = 64


def header_fields(header_xml: str, warn: Callable[[str], None]) -> tuple[Dataset, list[str]]:
    """The attributes that all images share, and the echo time of each contrast in ms.

    A value that DICOM does not allow is left empty, with a warning that names the field but not the value.
    """
    if not header_xml:
        warn("The result has no XML header, so the patient and study fields are empty.")
    root = parse_xml(header_xml) if header_xml else Element("ismrmrdHeader")

    def checked(keyword: str, text: str | None) -> str:
        try:
            return _converted(keyword, printable(text or "").strip())
        except ValueError:
            warn(f"The header's value for {keyword} is not valid in DICOM, so it is left out.")
            return ""

    fields = Dataset()
    for keyword, path in _FIELDS.items():
        value = checked(keyword, root.findtext(path))
        setattr(fields, keyword, value or (generate_uid() if keyword.endswith("UID") else None))
    return fields, [checked("EchoTime", item.text) for item in root.iterfind("sequenceParameters/TE")]


def _converted(keyword: str, text: str) -> str:
    kind = dictionary_VR(keyword)
    if not text:
        return ""
    if kind == "DS":
        if not 0 <= float(text) < math.inf:
            raise ValueError
        return format_number_as_ds(float(text)) if float(text) else ""
    if kind in ("DA", "TM"):
        # XML Schema's dates and times may end in a time zone.
        digits = re.sub(r"[-:]", "", re.sub(r"(Z|[+-]\d\d:\d\d)$", "", text)).partition(".")[0]
        layout = "%Y%m%d" if kind == "DA" else "%H%M%S"
        datetime.strptime(digits, layout)
        text = digits
    if kind in ("LO", "SH", "PN"):
        text = text.replace("\\", "/")  # DICOM's separator of values.
        fitting = text.encode()[: MAX_VALUE_LEN.get(kind, _NAME_BYTES)].decode(errors="ignore")
        if fitting != text and keyword.endswith(("ID", "Number")):  # Cut short, it might be another's.
            raise ValueError
        text = fitting
    if not re.fullmatch(_CHOICES.get(keyword, ".*"), text):
        raise ValueError
    validate_value(kind, text, config.RAISE)
    return text

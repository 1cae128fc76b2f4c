"""Usage: leaflet.py LABEL. Prints the PDF of an OpenRecon package, from the Base64 of its description."""

import base64
import json
import sys
import textwrap

from matplotlib.figure import Figure

BEFORE_USE = (
    "Check the orientation and the scale on a phantom before the first volunteer.",
    "The networks can smooth away fine detail. If a detail matters, compare with the method JSENSE.",
    "Warnings about a scan are in the log and in the image's comment.",
)


def paragraphs(description: dict) -> list[tuple[str, list[str]]]:
    general, legal = description["general"], description["general"]["regulatory_information"]
    parameters = []
    for each in description["parameters"]:
        choices = {value["id"]: value["name"]["en"] for value in each.get("values", ())}
        choices = {True: "yes", False: "no"} if each["type"] == "boolean" else choices
        meaning = "; ".join(choices.values()) or each.get("information", {}).get("en", "any")
        parameters.append(
            f"{each['label']['en']}: {meaning}. Default: {choices.get(each['default'], each['default'])}."
        )
    return [
        (
            f"{general['name']['en']} {general['version']}",
            [general["information"]["en"], legal["safety_advices"]],
        ),
        ("Before use", [legal["special_operating_instructions"], *BEFORE_USE]),
        ("Parameters", parameters),
        ("Vendor", [general["vendor"], legal["additional_relevant_information"]]),
    ]


def main(label: str) -> None:
    page, height = Figure(figsize=(8.27, 11.69)), 0.95
    for title, texts in paragraphs(json.loads(base64.b64decode(label))):
        page.text(0.1, height := height - 0.035, title, size=14, weight="bold", parse_math=False)
        for text in texts:
            height -= 0.006
            for line in textwrap.wrap(text, 88):
                page.text(0.1, height := height - 0.018, line, size=10, parse_math=False)
    page.savefig(sys.stdout.buffer, format="pdf")


if __name__ == "__main__":
    main(sys.argv[1])

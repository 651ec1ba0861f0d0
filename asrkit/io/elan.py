"""ELAN's annotation files, read by the XML reader that refuses entities."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from xml.etree import ElementTree

from asrkit.errors import AsrkitError, require
from asrkit.io.textgrid import Interval, Tier
from asrkit.io.xml_tree import Element, read_xml

_SCHEMA = {
    "xmlns:xsi": "http://www.w3.org/2001/XMLSchema-instance",
    "xsi:noNamespaceSchemaLocation": "http://www.mpi.nl/tools/elan/EAFv3.0.xsd",
}
_NOT_XML = re.compile("[\\x00-\\x08\\x0b\\x0c\\x0e-\\x1f\\ufffe\\uffff]")
_ADVICE = "Open it in ELAN, and save it again."


def read_elan(path: Path) -> list[Tier]:
    """The tiers that depend on no other, each named as its participant if it has one.

    One of the type `ref` only numbers its utterances, as Toolbox's do, so its first child is read.
    """
    root = read_xml(path)
    require(root.tag == "ANNOTATION_DOCUMENT", f"{path}: this is not an ELAN file. {_ADVICE}")
    tiers = list(_below(root, "TIER"))
    try:
        slots = (each.attributes for each in _below(root, "TIME_ORDER", "TIME_SLOT"))
        times = {x["TIME_SLOT_ID"]: int(x["TIME_VALUE"]) / 1000 for x in slots if "TIME_VALUE" in x}
        return [_tier(each, tiers, times) for each in tiers if "PARENT_REF" not in each.attributes]
    except (KeyError, ValueError) as error:
        raise AsrkitError(
            f"{path}: a tier or an annotation lacks its name or its times ({error}). {_ADVICE}"
        ) from error


def _tier(tier: Element, tiers: list[Element], times: dict[str, float]) -> Tier:
    name, own = tier.attributes["TIER_ID"], list(_below(tier, "ANNOTATION", "ALIGNABLE_ANNOTATION"))
    texts = {each.attributes["ANNOTATION_ID"]: _value(each) for each in own}
    children = [each for each in tiers if each.attributes.get("PARENT_REF") == name]
    if children and "ref" in (name.partition("@")[0], tier.attributes.get("LINGUISTIC_TYPE_REF")):
        texts = dict.fromkeys(texts, "")
        for each in _below(children[0], "ANNOTATION", "REF_ANNOTATION"):
            texts[each.attributes["ANNOTATION_REF"]] += f" {_value(each)}"
    spans = (each.attributes for each in own)
    intervals = [
        Interval(times[x["TIME_SLOT_REF1"]], times[x["TIME_SLOT_REF2"]], texts[x["ANNOTATION_ID"]])
        for x in spans
    ]
    peers = [x.attributes.get("PARTICIPANT") for x in tiers if "PARENT_REF" not in x.attributes]
    speaker = tier.attributes.get("PARTICIPANT")
    return Tier(speaker if speaker and peers.count(speaker) == 1 else name, sorted(intervals))


def _below(element: Element, tag: str, *deeper: str) -> Iterator[Element]:
    for child in element.children:
        if child.tag == tag:
            yield from _below(child, *deeper) if deeper else [child]


def _value(annotation: Element) -> str:
    parts = (x for value in _below(annotation, "ANNOTATION_VALUE") for x in value.content)
    return "".join(each for each in parts if isinstance(each, str))


def format_elan(tiers: Sequence[Tier], media: str) -> str:
    """`media` is the name of the audio file, which ELAN asks for if it is not beside this one."""
    add = ElementTree.SubElement
    head = {"AUTHOR": "asrkit", "DATE": "2000-01-01T00:00:00Z", "FORMAT": "3.0", "VERSION": "3.0"}
    root = ElementTree.Element("ANNOTATION_DOCUMENT", head | _SCHEMA)
    header = add(root, "HEADER", MEDIA_FILE="", TIME_UNITS="milliseconds")
    kind = "audio/x-wav" if media.lower().endswith(".wav") else "audio/*"
    add(
        header, "MEDIA_DESCRIPTOR", MEDIA_URL=media, RELATIVE_MEDIA_URL=f"./{media}", MIME_TYPE=kind
    )
    order = add(root, "TIME_ORDER")
    for name, intervals in tiers:
        tier = add(root, "TIER", LINGUISTIC_TYPE_REF="aligned", TIER_ID=name)
        for start, end, text in intervals:
            if (times := (round(1000 * start), round(1000 * end)))[0] < times[1]:
                fields = {"ANNOTATION_ID": f"a{len(order) // 2 + 1}"}
                for number, time in enumerate(times, 1):
                    slot = fields[f"TIME_SLOT_REF{number}"] = f"ts{len(order) + 1}"
                    add(order, "TIME_SLOT", TIME_SLOT_ID=slot, TIME_VALUE=str(time))
                annotation = add(add(tier, "ANNOTATION"), "ALIGNABLE_ANNOTATION", fields)
                add(annotation, "ANNOTATION_VALUE").text = _NOT_XML.sub("", text)
    add(root, "LINGUISTIC_TYPE", LINGUISTIC_TYPE_ID="aligned", TIME_ALIGNABLE="true")
    ElementTree.indent(root)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{ElementTree.tostring(root, "unicode")}\n'

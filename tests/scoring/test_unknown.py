from asrkit.scoring.unknown import score_unknown


def test_recall_precision_and_false_alarms_overall_and_by_class():
    references = {"1": ["to", "Ulm", "with", "Zoe"], "2": ["to", "a", "zorb"], "3": ["Jena"]}
    hypotheses = {"1": ["to", "<unk:CITY>", "with", "<unk:CITY>"], "2": ["<unk>", "a", "<unk>"]}
    found = score_unknown(references, hypotheses, ["to", "with", "A"], {"CITY": ["ulm", "jena"]})
    counts = {"words": 4, "hypotheses": 4, "found": 3}
    cities = {"words": 2, "hypotheses": 2, "found": 1}
    assert found.pop("classes") == {
        "CITY": cities | {"recall": 50, "precision": 50, "false_alarms": 25}
    }
    assert found == counts | {"recall": 75, "precision": 75, "false_alarms": 25}

"""A slow reader of stored scores, written from docs/scores.md alone. It imports nothing from the program."""

import json
import math
import struct


def risk(stored, patient):
    """`patient` maps a covariate's name to a number, a boolean, a level or None."""
    magic, version, size = struct.unpack_from("<8sII", stored)
    assert (magic, version) == (b"STKSCORE", 1)
    header = json.loads(stored[16 : 16 + size])
    features = []
    for feature in header["features"]:
        if feature["kind"] == "product":
            features.append(features[feature["first"]] * features[feature["second"]])
        else:
            known = header["inputs"][feature["input"]]
            features.append(_feature(feature, known["levels"], patient[known["name"]]))

    total = 0.0
    for weight, feature in zip(
        struct.unpack_from(f"<{len(features)}d", stored, 16 + size), features, strict=True
    ):
        total += feature * weight
    start = 16 + size + 16 * len(features)
    for nodes in header["tree_sizes"]:
        node = 0
        while True:
            feature, left, threshold, value = struct.unpack_from("<iidd", stored, start + 24 * node)
            if feature == -1:
                break
            node = left + 1 if features[feature] > threshold else left
        total += value
        start += 24 * nodes
    total += header["intercept"]
    if math.isnan(total):
        return total
    return _logistic(total) if header["link"] == "logit" else min(max(total, 0.0), 1.0)


def _feature(feature, levels, x):
    if feature["kind"] == "step":
        low, high = feature["low"], feature["high"]
        return float(x is not None and (low is None or low <= x) and (high is None or x < high))
    if x is None:
        return math.nan if feature["missing"] is None else feature["missing"]
    if feature["kind"] == "table":
        return feature["values"][levels.index(x)] if x in levels else feature["other"]
    return (min(max(x, feature["low"]), feature["high"]) - feature["centre"]) * feature["scale"]


def _logistic(total):
    t = min(max(total, -600), 600) * -1.4426950408889634
    k = round(t)
    r = (t - k) * 0.6931471805599453
    s = r * r
    even = ((s + 840) * s + 75600) * s + 665280
    odd = ((s * 42 + 10080) * s + 332640) * r
    return (even - odd) / ((even - odd) + (even + odd) * 2.0**k)

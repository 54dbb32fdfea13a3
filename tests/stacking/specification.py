"""A slow reader of stored scores, written from docs/score-format.md alone. It imports nothing from app."""

import json
import math
import operator
import struct


def risk(stored, patient):
    """`patient` maps a covariate's name to a number, a boolean, a level or None."""
    magic, version, size = struct.unpack_from("<8sII", stored)
    assert magic == b"STKSCORE" and version in (1, 2, 3)
    header = json.loads(stored[16 : 16 + size])
    features = []
    for feature in header["features"]:
        if feature["kind"] == "product":
            features.append(features[feature["first"]] * features[feature["second"]])
        else:
            known = header["inputs"][feature["input"]]
            features.append(_feature(feature, known["levels"], patient[known["name"]]))

    if header.get("equation"):
        return _link(header, _equation(header["equation"], features))

    single, leaves, total = header.get("single_precision"), [], 0.0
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
        leaves.append(value)
        start += 24 * nodes
    total += header["intercept"]
    if single:
        total = _float32(header["intercept"])
        for leaf in leaves:
            total = _float32(total + _float32(leaf))
    return _link(header, total)


def _float32(x):
    return struct.unpack("f", struct.pack("f", x))[0]


def _link(header, total):
    if math.isnan(total):
        return total
    change = header.get("recalibration")
    if header["link"] == "identity":
        total = min(max(total, 0.0), 1.0)
        if not change or total in (0, 1):
            return total
        total = log(total) - log(1 - total)
    return logistic(change["intercept"] + change["slope"] * total if change else total)


def _feature(feature, levels, x):
    if feature["kind"] == "step":
        low, high = feature["low"], feature["high"]
        return float(x is not None and (low is None or low <= x) and (high is None or x < high))
    if x is None:
        return math.nan if feature["missing"] is None else feature["missing"]
    if feature["kind"] == "among":
        levels = levels or [False, True]
        return float(levels.index(x) in feature["levels"]) if x in levels else feature["other"]
    if feature["kind"] == "nonzero":
        return feature["zero"] if abs(x) <= feature["width"] else min(max(x, -1e100), 1e100)
    if feature["kind"] == "table":
        return feature["values"][levels.index(x)] if x in levels else feature["other"]
    return (min(max(x, feature["low"]), feature["high"]) - feature["centre"]) * feature["scale"]


def _equation(equation, features):
    values = list(features)
    for instruction in equation["instructions"]:
        op, operands = instruction["op"], [values[at] for at in instruction["of"]]
        if op == "number":
            result = instruction["number"]
        elif op == "if" and not math.isnan(operands[0]):
            result = operands[1] if operands[0] else operands[2]
        elif op == "undefined" or any(map(math.isnan, operands)):
            result = math.nan
        else:
            try:
                result = float(_OPERATIONS[op](*operands))
            except (ArithmeticError, ValueError):
                result = math.nan
        values.append(result if math.isfinite(result) else math.nan)
    applies, result = values[equation["applies"]], values[equation["risk"]]
    return result + 0.0 if abs(applies) > 0 and 0 <= result <= 1 else math.nan


def _even_and_odd(r):
    s = r * r
    return ((s + 840) * s + 75600) * s + 665280, ((s * 42 + 10080) * s + 332640) * r


def logistic(total):
    t = min(max(total, -600), 600) * -1.4426950408889634
    k = round(t)
    even, odd = _even_and_odd((t - k) * 0.6931471805599453)
    return (even - odd) / ((even - odd) + (even + odd) * 2.0**k)


_HIGH, _LOW = 0.6931471803691238, 1.9082149292705877e-10


def exp(x):
    x = min(max(x, -750), 750)
    k = round(x * 1.4426950408889634)
    even, odd = _even_and_odd((x - k * _HIGH) - k * _LOW)
    return math.ldexp(1 + (odd + odd) / (even - odd), k)


def log(x):
    if x <= 0:
        return math.nan
    m, k = math.frexp(x)
    if m < 0.7071067811865476:
        m, k = 2 * m, k - 1
    f = m - 1
    s = f / (2 + f)
    tail = 0.0
    for n in range(21, 1, -2):
        tail = (tail + 2 / n) * (s * s)
    return k * _HIGH + ((f - s * (f - tail)) + k * _LOW)


def power(a, b):
    whole = b == round(b)
    if whole and abs(b) <= 64:
        product, square = 1.0, a
        for digit in reversed(f"{int(abs(b)):b}"):
            product, square = product * square if digit == "1" else product, square * square
        return 1 / product if b < 0 else product
    if a == 0:
        return 0.0 if b > 0 else math.nan
    size = exp(b * log(abs(a)))
    return size if a > 0 else math.nan if not whole else -size if b % 2 else size


_OPERATIONS = {
    "+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv, "**": power,
    "<": operator.lt, "<=": operator.le, "==": operator.eq, "min": min, "max": max,
    "abs": abs, "sqrt": math.sqrt, "log": log, "exp": exp, "logistic": logistic,
}  # fmt: skip

import base64
import json
import pickle
import re
import time
import tracemalloc
import zlib
from functools import cache

import lightgbm
import numpy as np
import pandas as pd
import pytest
import xgboost
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit, logit

from app.errors import Invalid, Unreadable
from app.stacking.definition import Definition
from app.stacking.imports.models.files import is_model_file, model_file
from app.stacking.scoring.scorer import Scorer
from tests.shared import ROOT, shared_file
from tests.stacking.imports.clinic import imported, risks_both_ways, toml
from tests.stacking.ward import define

SUPPORT = Definition.model_validate(toml(ROOT / "examples/support2/definition.toml"))
CATEGORIES = [covariate for covariate in SUPPORT.covariates if covariate.levels]


@cache
def support():
    """The categories' codes are alphabetical, which is not the definition's order."""
    table = pd.read_csv(shared_file("data/support2.csv"))
    frame = table[list(SUPPORT.positions)].astype(
        {c.name: "category" if c.levels else float for c in SUPPORT.covariates}
    )
    return frame, table["hospdead"]


def values_of(frame, definition=SUPPORT):
    def cells(covariate):
        column = frame[covariate.name].astype(object)
        return (
            column.map({level: at for at, level in enumerate(covariate.levels)})
            if covariate.levels
            else column
        )

    return np.column_stack([cells(covariate) for covariate in definition.covariates]).astype(float)


def train(format, frame, outcomes, rounds=30, **options):
    """The model's file, and its library's predictions."""
    if format == "lightgbm":
        options = {"objective": "binary", "verbose": -1, "num_threads": 1} | options
        model = lightgbm.train(options, lightgbm.Dataset(frame, outcomes), rounds)
        return model.model_to_string(), lambda rows, **how: model.predict(rows, num_threads=1, **how)

    def matrix(rows, labels=None):
        return xgboost.DMatrix(rows, labels, enable_categorical=True, nthread=1)

    booster = xgboost.train(
        {"objective": "binary:logistic", "nthread": 1} | options, matrix(frame, outcomes), rounds
    )
    return booster.save_raw("json").decode(), lambda rows, **how: booster.predict(matrix(rows), **how)


def document(format, content, rows, risks, definition=SUPPORT, **model):
    examples = [
        {
            "covariates": {c.name: c.plain(x) for c, x in zip(definition.covariates, row, strict=True)},
            "risk": float(risk),
        }
        for row, risk in zip(values_of(rows, definition), risks, strict=True)
    ]
    return {"model": {"format": format, "content": content} | model, "examples": examples}


def thresholds(format, content):
    """Each numeric split's feature and threshold, as the file has them."""
    if format == "xgboost":
        lists = [re.findall(rf'"{key}":\[(.*?)\]', content) for key in ("split_indices", "split_conditions")]
    else:
        lists = [re.findall(rf"^{key}=(.*)", content, re.MULTILINE) for key in ("split_feature", "threshold")]
    features, cuts = (" ".join(own).replace(",", " ").split() for own in lists)
    found = {(int(feature), float(cut)) for feature, cut in zip(features, cuts, strict=True)}
    return sorted(
        (at, cut) for at, cut in found if not SUPPORT.covariates[at].is_discrete and abs(cut) < 1e30
    )


def on_thresholds(format, content):
    """Patients on each threshold, a float64 either side, and either side of where float32 rounds to it."""
    frame, rng = support()[0], np.random.default_rng(0)
    cells = []
    for feature, cut in thresholds(format, content):
        below = np.nextafter(np.float32(cut), np.float32(-np.inf))
        for centre in (cut, (float(below) + float(np.float32(cut))) / 2):
            cells += [
                (feature, x) for x in (centre, np.nextafter(centre, -np.inf), np.nextafter(centre, np.inf))
            ]
    cells += [
        (at, x)
        for at, c in enumerate(SUPPORT.covariates)
        if not c.is_discrete
        for x in (0, 1e-36, -1e-36, -5)
    ]
    features, numbers = np.array(cells).T
    rows = frame.iloc[rng.integers(0, len(frame), len(cells))].reset_index(drop=True)
    for at, covariate in enumerate(SUPPORT.covariates):
        column = rows[covariate.name].mask(rng.random(len(rows)) < 0.05)
        rows[covariate.name] = column if covariate.is_discrete else np.where(features == at, numbers, column)
    return rows


@pytest.mark.long
@pytest.mark.parametrize(
    ("format", "options"),
    [
        ("xgboost", {}),
        ("xgboost", {"rounds": 400, "max_depth": 3, "base_score": 0.9, "scale_pos_weight": 3, "max_bin": 32}),
        ("xgboost", {"rounds": 10, "booster": "dart", "rate_drop": 0.3, "max_cat_to_onehot": 10}),
        ("xgboost", {"rounds": 2, "num_parallel_tree": 5, "subsample": 0.5, "objective": "reg:logistic"}),
        ("lightgbm", {}),
        ("lightgbm", {"zero_as_missing": True, "sigmoid": 0.7}),
        ("lightgbm", {"use_missing": False, "objective": "cross_entropy"}),
        ("lightgbm", {"boosting": "rf", "bagging_fraction": 0.5, "bagging_freq": 1}),
        ("lightgbm", {"boosting": "dart", "drop_rate": 0.5}),
    ],
    ids=str,
)
def test_a_model_trained_on_support2_agrees_with_its_library(format, options):
    frame, outcomes = support()
    content, predict = train(format, frame, outcomes, **options)
    score, _ = imported(document(format, content, frame[:5], predict(frame[:5])), SUPPORT)
    assert any(feature.kind == "among" for feature in score.features)
    rows = pd.concat([frame, on_thresholds(format, content)], ignore_index=True)
    assert np.abs(risks_both_ways(score, values_of(rows), SUPPORT) - predict(rows)).max() < 1e-6


@cache
def small(format):
    frame, outcomes = support()
    content, predict = train(format, frame, outcomes, 3, max_depth=4)
    return document(format, content, frame[:5], predict(frame[:5])), predict


both_formats = pytest.mark.parametrize("format", ["xgboost", "lightgbm"])


@both_formats
def test_a_model_is_recalibrated_explained_and_given_stated_values(format):
    (body, predict), frame = small(format), support()[0][:300]
    complete = [example for example in body["examples"] if example["covariates"]["scoma"] is not None]
    more = {
        "recalibrate": {"intercept": 0.2, "slope": 1.3},
        "missing": {"scoma": 90, "dzgroup": "Coma"},
        "examples": complete,
    }
    score, _ = imported(body | more, SUPPORT)
    filled = frame.assign(scoma=90.0, dzgroup=pd.Categorical(["Coma"] * 300, frame["dzgroup"].cat.categories))
    values = values_of(frame.assign(scoma=np.nan, dzgroup=None))
    risks = risks_both_ways(score, values, SUPPORT)
    assert risks == pytest.approx(expit(0.2 + 1.3 * logit(predict(filled))), abs=1e-6)
    (explanation,) = Scorer([score], SUPPORT).explain(values[0])
    assert explanation.base + explanation.contributions.sum() == pytest.approx(risks[0])
    bias = predict(frame[:1], **{"pred_contribs" if format == "xgboost" else "pred_contrib": True})[0, -1]
    assert explanation.base == pytest.approx(expit(0.2 + 1.3 * bias), abs=1e-6)
    assert SUPPORT.covariates[explanation.contributions.argmax()].name in ("scoma", "dzgroup")


@pytest.mark.parametrize(
    ("format", "options"), [("xgboost", {"tree_method": "exact", "gamma": 20}), ("lightgbm", {})]
)
def test_a_model_trained_on_bare_codes_needs_its_features_and_levels_named(format, options):
    frame, outcomes = support()
    codes = frame.assign(
        **{c.name: frame[c.name].cat.codes.replace(-1, np.nan) for c in CATEGORIES}
    ).to_numpy()
    content, predict = train(format, codes, outcomes, 5, **options)
    names = {
        "features": list(frame),
        "levels": {c.name: list(frame[c.name].cat.categories) for c in CATEGORIES},
    }
    for left_out in names:
        with pytest.raises(Invalid, match=f"model.{left_out}"):
            rest = {key: value for key, value in names.items() if key != left_out}
            imported(document(format, content, frame[:5], predict(codes[:5]), **rest), SUPPORT)
    score, _ = imported(document(format, content, frame[:5], predict(codes[:5]), **names), SUPPORT)
    assert np.abs(risks_both_ways(score, values_of(frame), SUPPORT) - predict(codes)).max() < 1e-6


def test_after_early_stopping_the_examples_decide_which_trees_were_in_service():
    frame, outcomes = support()
    model = xgboost.XGBClassifier(
        early_stopping_rounds=3, enable_categorical=True, n_jobs=1, learning_rate=0.9
    )
    model.fit(
        frame[:1000], outcomes[:1000], eval_set=[(frame[1000:2000], outcomes[1000:2000])], verbose=False
    )
    booster, rows = model.get_booster(), frame[:5]
    best, every = model.predict_proba(rows)[:, 1], booster.inplace_predict(rows)
    for risks, trees in ((best, model.best_iteration + 1), (every, model.best_iteration + 4)):
        score, warnings = imported(
            document("xgboost", booster.save_raw("json").decode(), rows, risks), SUPPORT
        )
        assert len(score.trees) == trees and "stopped early" in warnings[-1]


def wards(levels, ordered=False):
    rng = np.random.default_rng(1)
    codes = rng.integers(0, len(levels), 3000)
    frame = pd.DataFrame(
        {"care unit": pd.Categorical.from_codes(codes, levels, ordered), "frail": rng.random(3000) < 0.5}
    )
    return frame, rng.random(3000) < 0.1 + 0.5 * (codes % 3 == 1) + 0.3 * frame["frail"]


def ward_definition(levels):
    return define(
        [{"name": "care unit", "type": "category", "levels": levels}, {"name": "frail", "type": "boolean"}]
    )


@both_formats
@pytest.mark.parametrize("ordered", [False, True])
@pytest.mark.parametrize(
    "levels", [[f"ward {n}" for n in range(70)], ["Réa", "Urgences", "Pédiatrie"]], ids=len
)
def test_many_ordered_and_accented_levels_are_matched_by_name(format, levels, ordered):
    (frame, outcomes), definition = wards(levels, ordered), ward_definition([*levels[::-1], "new"])
    content, predict = train(format, frame, outcomes, 5)
    garbled = {"levels": {"care unit": levels}} if format == "xgboost" and "Réa" in levels else {}
    score, warnings = imported(
        document(format, content, frame[:5], predict(frame[:5]), definition, **garbled), definition
    )
    assert risks_both_ways(score, values_of(frame, definition), definition) == pytest.approx(
        predict(frame), abs=1e-6
    )
    unknown = np.array([[len(levels), 1], [np.nan, 1]])
    assert len(set(risks_both_ways(score, unknown, definition))) == 1 and "'new'" in warnings[0]
    assert Scorer([score], definition).unseen(unknown)[:, 0].tolist() == [True, False]


@both_formats
@pytest.mark.parametrize(
    ("declared", "given", "words"),
    [
        (["a", "b", "see"], None, "'c' of 'care unit' is not declared"),
        (["a", "b", "c"], ["b", "a", "c"], "disagrees"),
    ],
)
def test_levels_that_do_not_match_are_refused(format, declared, given, words):
    content, _ = train(format, *wards(["a", "b", "c"]), 2)
    model = {"format": format, "content": content, "levels": {"care unit": given} if given else {}}
    with pytest.raises(Invalid, match=words):
        imported({"model": model, "examples": [{"covariates": {}, "risk": 0.5}]}, ward_definition(declared))


@both_formats
@pytest.mark.parametrize("drop_first", [False, True])
def test_one_hot_features_are_matched_to_their_category(format, drop_first):
    frame, outcomes = wards(["day case", "ICU", "ward", "3"])
    frame.loc[::7, "care unit"] = None
    definition, encoded = (
        ward_definition(["3", "ward", "ICU", "day case"]),
        pd.get_dummies(frame, drop_first=drop_first),
    )
    content, predict = train(format, encoded, outcomes, 5)
    score, warnings = imported(
        document(format, content, frame[:3], predict(encoded[:3]), definition), definition
    )
    risks = risks_both_ways(score, values_of(frame, definition), definition)
    assert risks == pytest.approx(predict(encoded), abs=1e-6)
    assert sorted(known.name for known in score.inputs) == ["care unit", "frail"]
    assert len(warnings) == 1 and "'care unit' one-hot" in warnings[0]


def test_a_one_hot_feature_that_fits_two_levels_is_refused():
    frame, outcomes = wards(["0.5", "1.5", "2.5"])
    content, _ = train("lightgbm", pd.get_dummies(frame), outcomes, 2)
    body = {
        "model": {"format": "lightgbm", "content": content},
        "examples": [{"covariates": {}, "risk": 0.5}],
    }
    with pytest.raises(Invalid, match="more than one level"):
        imported(body, ward_definition(["0.5", "1.5", "2.5", "15"]))


def with_content(format, content):
    return small(format)[0] | {"model": {"format": format, "content": content}}


@pytest.mark.parametrize(
    ("format", "options", "words"),
    [
        ("xgboost", {"objective": "reg:squarederror"}, "binary classifier"),
        ("xgboost", {"objective": "binary:logitraw"}, "binary classifier"),
        ("xgboost", {"objective": "multi:softprob", "num_class": 2}, "binary classifier"),
        ("xgboost", {"booster": "gblinear"}, "only trees"),
        ("lightgbm", {"objective": "regression"}, "binary classifier"),
        ("lightgbm", {"objective": "multiclass", "num_class": 2}, "binary classifier"),
        ("lightgbm", {"linear_tree": True}, "linear trees"),
        ("lightgbm", {"min_data_in_leaf": 9000}, "no tree with a split"),
    ],
)
def test_a_model_of_another_kind_is_refused(format, options, words):
    frame, outcomes = support()
    with pytest.raises(Invalid, match=words):
        imported(
            with_content(format, train(format, frame[["age", "hrt"]], outcomes, 2, **options)[0]), SUPPORT
        )


def test_a_feature_that_is_no_covariate_is_named_with_the_nearest():
    content = small("xgboost")[0]["model"]["content"].replace('"scoma"', '"scomma"')
    with pytest.raises(Invalid, match="'scomma' is not a covariate; the nearest is 'scoma'"):
        imported(with_content("xgboost", content), SUPPORT)


def test_pickles_and_ubjson_are_refused_with_what_to_do_instead():
    text = small("xgboost")[0]["model"]["content"]
    booster = xgboost.Booster(model_file=bytearray(text.encode()))
    assert model_file(text.encode()) == {"format": "xgboost", "content": text}
    for content, words in ((pickle.dumps(booster), "Pickles"), (bytes(booster.save_raw("ubj")), "UBJSON")):
        with pytest.raises(Unreadable, match=f"{words}.*save_model"):
            model_file(content)
        for spelled in (
            content.decode("latin-1"),
            content.decode(errors="replace"),
            base64.b64encode(content).decode(),
        ):
            with pytest.raises(Invalid, match=f"{words}.*save_model"):
                imported(with_content("xgboost", spelled), SUPPORT)


def test_a_compressed_pickle_and_a_dump_are_known_for_models_and_refused():
    booster = lightgbm.Booster(model_str=small("lightgbm")[0]["model"]["content"])
    for content in (
        zlib.compress(pickle.dumps(booster), 3),
        json.dumps(booster.dump_model(), indent=2).encode(),
    ):
        assert is_model_file(content)
        with pytest.raises(Unreadable, match=r"save_model\('model\.txt'\)"):
            model_file(content)


def test_the_base_score_of_older_versions_is_read():
    content = small("xgboost")[0]["model"]["content"]
    older = re.sub(r'"base_score":"\[(.*?)\]"', r'"base_score":"\1"', content)
    scores = [imported(with_content("xgboost", each), SUPPORT)[0].to_bytes() for each in (content, older)]
    assert older != content and scores[0] == scores[1]


ODD = [
    "",
    "-1",
    "0",
    "1",
    "2",
    "7",
    "-99",
    "90000000",
    "1e39",
    "1e999",
    "NaN",
    "nan",
    "-inf",
    "9" * 5000,
    "null",
]
ODD += ["[]", "{}", '"x"', "0.5", "true", "[[1]]", "\n", "é", "\\ud800"]


@both_formats
@settings(max_examples=400)
@given(st.randoms(use_true_random=True))
def test_a_damaged_model_is_refused_in_words_or_still_gives_risks(format, random):
    content = small(format)[0]["model"]["content"]
    words = list(re.finditer(r"[\w.+-]+|\[[^\[\]]*\]", content.partition("feature_importances")[0]))
    for word in sorted(random.sample(words, random.randint(1, 3)), key=lambda word: -word.start()):
        content = content[: word.start()] + random.choice(ODD) + content[word.end() :]
    try:
        score, _ = imported(
            with_content(format, content) | {"examples": [{"covariates": {}, "risk": 0.5, "tolerance": 1}]},
            SUPPORT,
        )
    except Invalid as refusal:
        assert refusal.code == "invalid_model" and refusal.detail.isprintable() and len(refusal.detail) < 500
    else:
        risks = risks_both_ways(score, np.zeros((5, len(SUPPORT.covariates))), SUPPORT)
        assert ((risks >= 0) & (risks <= 1)).all()


@pytest.mark.parametrize(
    ("format", "swell"),
    [
        ("xgboost", lambda text: '{"learner":' + "[" * 900_000),
        ("xgboost", lambda text: '{"learner":[' + "[]," * 1_500_000 + "0]}"),
        (
            "xgboost",
            lambda text: text.replace('"left_children":[', '"left_children":[' + "null," * 800_000, 1),
        ),
        ("xgboost", lambda text: text.replace('"left_children":[1', '"left_children":[0', 1)),
        ("xgboost", lambda text: re.sub(r'"num_feature":"\d+"', '"num_feature":"2000000000"', text)),
        ("xgboost", lambda text: re.sub(r'"categories":\[\d+', '"categories":[2000000000', text)),
        ("xgboost", lambda text: json.dumps([text])),
        ("lightgbm", lambda text: text.replace("left_child=", "left_child=" + "xx " * 1_500_000, 1)),
        ("lightgbm", lambda text: re.sub(r"left_child=-?\d+", "left_child=0", text)),
        ("lightgbm", lambda text: re.sub(r"left_child=-?\d+", "left_child=90000000", text)),
        ("lightgbm", lambda text: re.sub(r"num_leaves=\d+", "num_leaves=2000000000", text)),
        ("lightgbm", lambda text: text.replace("\nTree=0", "\nTree=0" * 600_000)),
        ("lightgbm", lambda text: text[: len(text) // 3]),
    ],
)
def test_a_swollen_or_looping_model_is_refused_quickly_and_in_little_memory(format, swell):
    body = with_content(format, swell(small(format)[0]["model"]["content"]))
    start = time.process_time()
    tracemalloc.start()
    try:
        with pytest.raises(Invalid):
            imported(body, SUPPORT)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 40 * 2**20 and time.process_time() - start < 2

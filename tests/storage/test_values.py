import datetime
import json
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import nmar_jax as nj
from nmar_jax.data.spelt_numbers import Numeral
from nmar_jax.data.table import Doubtful, Table
from nmar_jax.replicate.checkpoints.sealed import sealed, unsealed
from nmar_jax.storage.values import read_value, write_value

DAYS = pd.date_range("2020-03-28", periods=3).take([0, 2, 1])

FRAME = pd.DataFrame(
    {
        "float": [0.1, np.nan, -np.inf],
        "single": np.float32([0.1, 2, 3]),
        "id": np.uint64([2**63 + 1, 1, 2]),
        "flag": [True, False, True],
        "text": ["é\0", None, ""],
        "objects": pd.Series(["a", None, "a"], dtype=object),
        "string": pd.array(["a", None, "b"], "string"),
        "integer": pd.array([2**60 + 1, None, 3], "Int64"),
        "boolean": pd.array([True, None, False], "boolean"),
        "ordered": pd.Categorical(["low", None, "high"], ["low", "middle", "high"], ordered=True),
        "bins": pd.cut([1, 5, 9], 2),
        "mixed": [1, 1.0, True],
        "rare": [Decimal("1.10"), datetime.date(2020, 1, 2), (b"\xff", [pd.NA, datetime.time(3)])],
        "day": DAYS,
        "zoned": DAYS.tz_localize("Europe/Paris"),
        # Before pandas 3, dateutil's zones fail with the slim files that some systems have.
        "dateutil": DAYS.tz_localize(("dateutil/" if pd.__version__ >= "3" else "") + "Europe/Paris"),
        "spells": pd.cut(DAYS.tz_localize("Europe/Paris"), 2),
        "wait": DAYS - DAYS[0],
        "month": DAYS.to_period("M"),
        "arrow": pd.array([1.5, None, 2], "double[pyarrow]"),
        "nothing": None,
        7: 1,
    }
)


def again(value):
    arrays = []
    text = json.dumps(write_value(value, arrays))
    stored = unsealed(sealed({f"a{k}": array for k, array in enumerate(arrays)}), needs_seal=True)
    return read_value(json.loads(text), list(stored.values()), {})


@pytest.mark.parametrize(
    "index",
    [pd.RangeIndex(2, 8, 2, name="line"), pd.Index(["b", "a", "b"]), pd.MultiIndex.from_arrays([[1, 1, 2], DAYS])],
)
def test_a_frame_keeps_its_values_types_and_index(index):
    frame = pd.concat([FRAME, FRAME["flag"]], axis=1).set_axis(index)
    pd.testing.assert_frame_equal(found := again(frame), frame, check_exact=True)
    assert list(map(type, found["mixed"])) == [int, float, bool]


def test_what_the_reader_noted_in_cells_is_kept():
    doubtful = Doubtful("1,200")
    doubtful.doubt = "A comma may be a decimal mark."
    cells = {"id": [Numeral("1.1"), Numeral("1.10")], "pay": [doubtful, "7"]}
    frame = pd.DataFrame(cells, dtype=object)
    frame["code"] = pd.arrays.ArrowExtensionArray(pa.array([3, 1]).dictionary_encode())
    table = Table(again(frame))
    assert [cell.text for cell in table.series("id")] == ["1.1", "1.10"]
    assert table.faults == {"pay": doubtful.doubt}
    assert list(table.column("code").categories) == [1, 3]


def test_arguments_keep_their_keys_and_digits():
    arguments = {"totals": {"size": {1: 0.1 + 0.2, "1": np.float64(2)}}, "fpc": ["n", None], "df": np.inf, "k": (1,)}
    arguments["link"] = nj.bounded_link(1, 5)
    assert again(arguments) == arguments

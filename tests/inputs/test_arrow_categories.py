"""A dictionary column of Arrow's is categories, with its own levels in their order, whatever holds it."""

import pandas as pd
import pyarrow as pa
import pytest

from sbi_scorematch.inputs.covariates import Covariates
from sbi_scorematch.inputs.formulas import Formula

HOLDERS = {
    "table": lambda column: pa.table({"dose": column}),
    "batch": lambda column: pa.record_batch({"dose": column}),
    "array": lambda column: {"dose": column},
    "chunks": lambda column: {"dose": pa.chunked_array([column[:2], column[2:]])},
    "pandas": lambda column: pa.table({"dose": column}).to_pandas(types_mapper=pd.ArrowDtype),
}


@pytest.mark.parametrize("holder", HOLDERS)
@pytest.mark.parametrize("levels", [["lo", "mid", "hi"], [30, 10, 20]])
@pytest.mark.parametrize("ordered", [False, True])
def test_the_first_level_is_the_baseline(holder, levels, ordered):
    codes = [2, 0, 1, 1, 0, 2]
    column = pa.DictionaryArray.from_arrays(codes, levels, ordered=ordered)
    formula = Formula("m", "dose", Covariates.read(HOLDERS[holder](column)))
    assert list(formula.names) == ["m_Intercept", f"m_dose[T.{levels[1]}]", f"m_dose[T.{levels[2]}]"]
    assert formula.matrix()[0].tolist() == [[1, code == 1, code == 2] for code in codes]

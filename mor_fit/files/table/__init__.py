"""The one reader of tables, whichever program wrote them.

`layout` finds headers and rows of `cells`; `headings` says what each column is; `runs` divides
sweeps; `scales` converts units; and `traces` pairs columns into complex responses.
"""

from mor_fit.files.table.response import run_response, table_response

__all__ = ["run_response", "table_response"]

"""Write the table of docs/combinations.md from the package's own table of refusals.

python docs/refused.py
"""

import re
from pathlib import Path

from crsstat.designs.refusals import REFUSALS

PAGE = Path(__file__).resolve().parent / "combinations.md"
HEADING = "| You ask for | With | Why not | Instead |\n"
# Calls, keywords with any value, and the functions that the table names bare.
CODE = re.compile(
    r"Surv\(a,.*~|\w+\((?:\.\.\., rules=)?\)|\w+=(?:\"\w+\"|str\(fit\.rules\)|0)?"
    r"|\b(?:policy|frontier|crs)\b"
)


def table():
    rows = (" | ".join(CODE.sub(r"`\g<0>`", cell) for cell in refusal) for refusal in REFUSALS)
    return HEADING + "|---|---|---|---|\n" + "".join(f"| {row} |\n" for row in rows)


if __name__ == "__main__":
    opening = PAGE.read_text(encoding="utf-8").partition(HEADING)[0]
    PAGE.write_text(opening + table(), encoding="utf-8")

"""The worked example of docs/custom-sets.md, taken from the page itself."""

from tests.cases.case import Case
from tests.pages import ROOT, code_blocks
from tests.reference import Constraints

page = {"__name__": __name__}
exec(code_blocks(ROOT / "docs" / "custom-sets.md")[0][1], page)

CASES = [
    Case(
        "HalfSpace of the docs",
        dict(normal=[1, -2, 0.5], offset=0.25),
        page["HalfSpace"],
        lambda normal, offset: Constraints.of(3, G=normal, h=[offset]),
        (3,),
    )
]

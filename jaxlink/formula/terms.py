"""The text of a formula as a list of terms. Nothing here looks at data or runs anything."""

import ast
import keyword
import math
import re
import unicodedata
import warnings
from typing import Any, NamedTuple

from jaxlink.errors import JaxlinkError
from jaxlink.escaping import plain, quoted

# How large a formula may grow. Each limit is checked before anything of that size is built.


MAX_CHARACTERS = 50_000
MAX_DEPTH = 100  # of one expression
MAX_PRODUCTS = 50_000  # that a power such as (a + b + c)**3 multiplies out
MAX_CROSSED_CATEGORIES = 8  # in one term
MAX_DEGREE = 30  # of a polynomial or spline
MAX_SPLINE_COLUMNS = 200
MAX_COLUMNS = 2_000
MAX_CELLS = 1_000_000_000  # in columns that the table does not hold already: 8 GB as float64


def check_size(name: str, rows: int, columns: int, new_columns: int) -> None:
    """Refuse a design that is too large, naming its widest term."""
    if columns > MAX_COLUMNS:
        size = f"at least {columns:,} columns, and the limit is {MAX_COLUMNS:,}"
    elif rows * new_columns > MAX_CELLS:
        size = f"{new_columns:,} new columns of {rows:,} rows, and the limit is {MAX_CELLS:,} cells"
    else:
        return
    raise JaxlinkError(
        f"With the term {quoted(name)} the model needs {size}. If that is an identifier, leave it "
        "out; otherwise use fewer levels, interactions or degrees of freedom."
    )


# The text of a formula as a list of terms


_QUOTED = re.compile(r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'""")
_STAND_IN = re.compile(r"_quoted(\d+)_")
_NAME = r"[^\W\d][\w.]*"
_MAIN_EFFECT = re.compile(rf"{_NAME}|C\({_NAME}\)")
# Python's other keywords have no use in a formula, so they can only be columns: class, yield.
_KEYWORDS = set(keyword.kwlist) - {"and", "or", "not", "in", "True", "False", "None"}


class Factor(NamedTuple):
    """A column, or an expression in columns."""

    name: str  # as it appears in the names of coefficients
    tree: ast.expr


Term = tuple[Factor, ...]  # a product of factors; the intercept is the empty one


class FormulaText:
    """A formula with its quoted names and strings set aside, so that the rest can be split."""

    def __init__(self, text: str) -> None:
        if not isinstance(text, str):
            raise JaxlinkError(f"A formula is text such as 'y ~ x', not {type(text).__name__}.")
        if len(text) > MAX_CHARACTERS:
            raise JaxlinkError(f"A formula may have {MAX_CHARACTERS:,} characters at most.")
        self._text = text
        self._quotes: list[str] = []
        quotes_or_clashes = f"{_QUOTED.pattern}|[\\w.]*{_STAND_IN.pattern}[\\w.]*"
        bare = re.sub(quotes_or_clashes, self._set_aside, unicodedata.normalize("NFC", text))
        if re.search("[`'\"]", bare):
            raise self._unreadable("a quotation mark is not closed")
        if "#" in bare:
            raise self._unreadable("it holds a #")
        # In I(x^2), Python would take ^ as exclusive or, and give it a low precedence.
        bare = " ".join(bare.replace("^", "**").split())
        self.left, right = self._sides(bare)
        self.right = self._without_keywords(right)

    def response(self) -> Factor:
        # There is only one name on the left, so it may hold spaces without backticks.
        if re.fullmatch(r"[\w. ]+", self.left) and not _STAND_IN.search(self.left):
            return Factor(self.left, ast.Name(self.left))
        return self._factor(self._without_keywords(self.left))

    def terms(self) -> list[Term]:
        """The right side's terms, in order of degree."""
        if not self.right:
            raise self._unreadable("it has no terms; write ~ 1 for an intercept alone")
        parts = [part.strip() for part in self.right.split("+")]
        # A sum of main effects needs no algebra, and so no half-second import of formulaic.
        if all(part == "1" or _MAIN_EFFECT.fullmatch(part) for part in parts):
            products = [[], *([part] for part in dict.fromkeys(parts) if part != "1")]
        else:
            products = self._expand()
        return [tuple(map(self._factor, product)) for product in products]

    def _set_aside(self, found: re.Match[str]) -> str:
        quote = found[0] if found[0][0] in "`'\"" else f"`{found[0]}`"
        if quote not in self._quotes:
            self._quotes.append(quote)
        return f" _quoted{self._quotes.index(quote)}_ "

    def _without_keywords(self, code: str) -> str:
        def as_name(found: re.Match[str]) -> str:
            return self._set_aside(found) if _KEYWORDS & {*found[0].split(".")} else found[0]

        return re.sub(rf"(?<![\w.]){_NAME}", as_name, code).strip()

    def _sides(self, bare: str) -> tuple[str, str]:
        depth, tildes = 0, []
        for position, char in enumerate(bare):
            depth += (char in "([{") - (char in ")]}")
            if depth < 0:
                break
            if char == "~" and depth == 0:
                tildes.append(position)
        if depth:
            raise self._unreadable("its brackets do not pair up")
        if len(tildes) > 1:
            raise self._unreadable("it has more than one ~")
        return (bare[: tildes[0]].strip(), bare[tildes[0] + 1 :].strip()) if tildes else ("", bare)

    def _expand(self) -> list[list[str]]:
        from formulaic import Formula
        from formulaic.errors import FormulaicError
        from formulaic.parser import DefaultFormulaParser

        if re.search(r"-[\s(]*offset\s*\(", self.right):
            raise self._unreadable("an offset cannot be removed; write + offset(-x) to subtract x")
        parser = DefaultFormulaParser(feature_flags=DefaultFormulaParser.FeatureFlags.NONE)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", SyntaxWarning)
                self._count_terms(parser.get_ast(self.right))
                terms: Any = Formula(self.right, _parser=parser)
        except JaxlinkError:
            raise
        except (RecursionError, MemoryError):
            raise self._unreadable("it is nested too deeply") from None
        except AttributeError:  # how formulaic's parser fails on "[ )"
            raise self._unreadable("its brackets do not pair up") from None
        except (FormulaicError, SyntaxError, ValueError, TypeError, StopIteration) as error:
            reason = getattr(error, "msg", None) or str(error).partition("\n")[0].rstrip(".")
            raise self._unreadable(self._restored(reason) or "a term is incomplete") from None
        return [[factor.expr for factor in term.factors if factor.expr != "1"] for term in terms]

    def _count_terms(self, node: Any) -> int:
        """An upper bound on the terms under a node, found without expanding them."""
        total = 0
        # A long sum is a deep tree, so walk down its left edge in a loop.
        while getattr(node, "args", None) and node.operator.symbol in "+-":
            node, *added = node.args
            total += sum(map(self._count_terms, added))
        if not hasattr(node, "operator"):
            return total + 1
        symbol = node.operator.symbol
        if symbol == ".":
            raise self._unreadable("a dot would take in IDs and the review too; list the columns")
        left = self._count_terms(node.args[0])
        right = 1 if symbol == "**" else self._count_terms(node.args[1])
        count = products = {":": left * right, "*": left * right + left + right}.get(
            symbol, left + right
        )
        if symbol == "**":
            power = str(node.args[1])
            if not power.isdecimal() or not 1 <= int(power) <= 20:
                raise self._unreadable("a power of terms is a whole number from 1 to 20")
            if not hasattr(node.args[0], "operator"):
                base = self._restored(str(node.args[0]))
                raise self._unreadable(
                    f"a term crossed with itself is itself; use I({base}**{power})"
                )
            products = left ** int(power)
            count = sum(math.comb(left, size) for size in range(1, int(power) + 1))
        if total + count > MAX_COLUMNS or products > MAX_PRODUCTS:
            raise JaxlinkError(
                f"The formula expands past the limit of {MAX_COLUMNS:,} terms, or of "
                f"{MAX_PRODUCTS:,} products in one power. Cross fewer terms."
            )
        return total + count

    def _factor(self, code: str) -> Factor:
        if re.fullmatch(_NAME, code) and not _STAND_IN.fullmatch(code):
            return Factor(code, ast.Name(code))
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", SyntaxWarning)
                tree = ast.parse(code, mode="eval").body
                name = self._restored(ast.unparse(tree))
                tree = _Unquote(self._quotes).visit(tree)
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise self._unreadable(f"{self._restored(code)} is not a name or expression") from None
        if isinstance(tree, ast.Constant) and isinstance(tree.value, str):
            tree = ast.Name(tree.value)
        if isinstance(tree, ast.Constant):
            raise self._unreadable(f"{name} is a constant, not a column")
        return Factor(tree.id if isinstance(tree, ast.Name) else name, tree)

    def _restored(self, code: str) -> str:
        def original(found: re.Match[str]) -> str:
            quote = self._quotes[int(found[1])]
            if quote[0] == "`":
                return quote[1:-1] if quote[1:-1].isidentifier() else quote
            return quote if "\\" in quote else repr(quote[1:-1])

        return _STAND_IN.sub(original, code)

    def _unreadable(self, reason: str) -> JaxlinkError:
        return JaxlinkError(
            f"Cannot read the formula {quoted(self._text)}: {plain(reason)}. A column name with "
            "spaces or punctuation goes in backticks, as in `age group`."
        )


class _Unquote(ast.NodeTransformer):
    """Put quoted names and strings back, and read a.b and Q("a b") as single names."""

    def __init__(self, quotes: list[str]) -> None:
        self._quotes = quotes

    def visit_Name(self, node: ast.Name) -> ast.expr:
        if not (found := _STAND_IN.fullmatch(node.id)):
            return node
        quote = self._quotes[int(found[1])]
        if quote[0] == "`":
            return ast.Name(quote[1:-1])
        return ast.Constant(re.sub(r"\\(['\"\\])", r"\1", quote[1:-1]))

    def visit_Attribute(self, node: ast.Attribute) -> ast.expr:
        owner = self.visit(node.value)
        return ast.Name(f"{owner.id}.{node.attr}") if isinstance(owner, ast.Name) else node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        match node:
            case ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []):
                return ast.Name(name)
            case ast.Call(ast.Name("C"), [ast.Constant(str(name)), *_]):
                node.args[0] = ast.Name(name)
        return node

"""Parsing an expression's text into a syntax tree, and writing that back in one standard spelling.

The grammar is Python's, with these changes from R: a name may stand in `backticks`, an argument's name may have dots,
^ is a power, c(...) is a list, and &, | and ! mean `and`, `or` and `not`. They thus bind less tightly than comparisons.
In the tree, Python's @ stands for %in%.
"""

import ast
import re
from contextlib import suppress

from nmar_jax.data.formulas.size import QUOTED, require_shallow
from nmar_jax.errors import DataError

MALFORMED = (SyntaxError, ValueError, RecursionError, MemoryError)
"""What Python's parser raises."""

_CONNECTIVES = {"&": " and ", "|": " or "}
# Python cannot read these names of a function and of arguments.
_R_WORDS = r"as\.factor(?=\s*\()|(?:from|[A-Za-z]+\.[a-z]+)(?=\s*=(?!=))"
_SPECIAL = re.compile(rf"{QUOTED}|[&|#^@]|%in%|!(?!=)|(?<![\w.])(?P<word>{_R_WORDS})")


class Source:
    """An expression's text. While Python parses it, an identifier stands in for each name in backticks."""

    def __init__(self, text: str) -> None:
        self.text, self._prefix = text, "_quoted_"
        while self._prefix in text:
            self._prefix += "q_"
        self._stand_ins: dict[str, str] = {}
        self._spellings: dict[str, str] = {}
        """The user's spellings from R, keyed by the Python that replaced them."""

    def tree(self) -> ast.expr:
        tree = self._parsed(self.text, _CONNECTIVES)
        _refuse_unclear_side(tree, self.text)
        return _Names({stand_in: name for name, stand_in in self._stand_ins.items()}).visit(tree)

    def tidied(self) -> str:
        """Return the text with standard spaces and quotes, and without needless brackets."""
        meant = self._parsed(self.text, _CONNECTIVES)
        # Python drops brackets by its own precedence, so & and | are kept only where that changes nothing.
        with suppress(*MALFORMED, DataError):
            plain = self._written(self._parsed(self.text, {}))
            if ast.dump(self._parsed(plain, _CONNECTIVES)) == ast.dump(meant):
                return plain
        return self._written(meant)

    def _parsed(self, text: str, connectives: dict[str, str]) -> ast.expr:
        def python(match: re.Match[str]) -> str:
            if match[0] in ("#", "@"):
                raise SyntaxError(f"{match[0]} is no operator.")
            if match[0] == "!":
                return " not "
            if match[0] == "%in%":
                self._spellings[" @ "] = " %in% "
                return " @ "
            if match[0].startswith("`"):
                return f" {self._stand_ins.setdefault(match[0][1:-1], f'{self._prefix}{len(self._stand_ins)}')} "
            if match[0] == "^":
                self._spellings[" ** "] = "^"
                return " ** "
            if match["word"]:
                stand_in = "from_" if match[0] == "from" else match[0].replace(".", "_")
                self._spellings[stand_in] = match[0]
                return stand_in
            return connectives.get(match[0], match[0])

        tree = ast.parse(_SPECIAL.sub(python, text).strip(), mode="eval").body
        require_shallow(tree, self.text)
        return tree

    def _written(self, tree: ast.expr) -> str:
        names = list(self._stand_ins)
        text = re.sub(
            rf"{QUOTED}| \*\* | @ |\b\w+(?=[=(])",
            lambda match: self._spellings.get(match[0], match[0]),
            ast.unparse(tree),
        )
        return re.sub(rf"{self._prefix}(\d+)", lambda match: f"`{names[int(match[1])]}`", text)


def _refuse_unclear_side(tree: ast.expr, text: str) -> None:
    """Refuse an expression whose precedence is likely to surprise, such as `~y > 12` or `a * b %in% c(1, 2)`.

    In the first, the negation is of y alone. That is 0 or 1, so the comparison would be the same in every row.
    """
    for node in ast.walk(tree):
        match node:
            case ast.BinOp(
                ast.BinOp(op=ast.Mult() | ast.Div() | ast.FloorDiv() | ast.Mod()), ast.MatMult()
            ) | ast.BinOp(ast.UnaryOp(ast.Invert()), ast.MatMult()):
                raise DataError(
                    f"In {text!r}, it is unclear what stands on the left of %in%. Write (a * b) in [...], or put the "
                    "test in brackets, as in a * (b %in% c(...))."
                )
            case ast.Compare(ast.UnaryOp(ast.Invert()), relations, [right, *_]):
                is_equality = len(relations) == 1 and isinstance(relations[0], ast.Eq | ast.NotEq)
                if is_equality and (not isinstance(right, ast.Constant) or right.value in (0, 1)):
                    continue  # Between truth values, ~a == b means the same as ~(a == b).
                raise DataError(
                    f"In {text!r}, ~ negates only the left side of a comparison. Put the whole comparison in brackets, "
                    "as in ~(y > 12)."
                )


class _Names(ast.NodeTransformer):
    """Restores quoted names, reads `a.b` as one name and c(...) as a list, as R does, and `np.log` as `log`."""

    def __init__(self, quoted: dict[str, str]) -> None:
        self.quoted = quoted

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return ast.Name(self.quoted.get(node.id, node.id), ast.Load())

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        match node:
            case ast.Call(ast.Name("c"), items, []):
                return ast.List(items, ast.Load())
            case ast.Call(ast.Name("as_factor")):
                node.func = ast.Name("as.factor", ast.Load())
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.expr:
        owner = self.visit(node.value)
        if not isinstance(owner, ast.Name):
            return node
        return ast.Name(node.attr if owner.id in ("np", "jnp") else f"{owner.id}.{node.attr}", ast.Load())

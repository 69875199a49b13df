"""The estimates that the command was asked for, as sections, as one long table and as records."""

from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from nmar_jax.inference.sections import Section


class Answer(NamedTuple):
    """The estimates of one kind of quantity, for one variable or formula."""

    estimand: str
    """Such as "mean" or "regression"."""
    of: str
    domains: Sequence[str]
    table: pd.DataFrame
    """Indexed by the domains, and then by the entries if there are any."""
    has_entries: bool

    def section(self, note: str) -> Section:
        title = f"{self.estimand.capitalize()} of {self.of}"
        if self.domains:
            title += f" by {' and '.join(self.domains)}"
        is_labelled = self.domains or self.has_entries
        return Section(f"{title} ({note})", self.table if is_labelled else self.table.set_axis([self.of]))

    def records(self) -> list[dict[str, object]]:
        labels = (label if isinstance(label, tuple) else (label,) for label in self.table.index)
        return [
            {
                "estimand": self.estimand,
                "of": self.of,
                "domain": dict(zip(self.domains, label, strict=False)),
                "entry": label[-1] if self.has_entries else None,
                "estimate": estimate,
                "se": se,
                "ci": [low, high],
                **dict(zip(self.table.columns[4:], more, strict=True)),
                **self.table.attrs,
            }
            for label, (estimate, se, low, high, *more) in zip(labels, self.table.to_numpy().tolist(), strict=True)
        ]


def long_table(answers: Sequence[Answer]) -> pd.DataFrame:
    """Stack the answers. Labels are text, since one column holds those of several kinds."""
    domains = max((answer.domains for answer in answers), key=len)
    labels = []
    for answer in answers:
        for label in answer.table.index:
            own = [str(part) for part in (label if isinstance(label, tuple) else (label,))]
            within = own[: len(domains)] if answer.domains else [""] * len(domains)
            labels.append((answer.estimand, answer.of, *within, own[-1] if answer.has_entries else ""))
    index = pd.MultiIndex.from_tuples(labels, names=["estimand", "of", *domains, "entry"])
    return pd.concat([answer.table.reset_index(drop=True) for answer in answers]).set_axis(index)

"""Which column of a second file has the ids by which its rows are matched, if several could."""

from dataclasses import dataclass

from bri_cli.formats.labels import as_number

INDEX = -1  # stands for labels outside the columns, such as a DataFrame's


@dataclass(frozen=True)
class Holder:
    """A column that holds some of the matrix's ids."""

    column: int
    name: str
    cells: list[str]
    is_stated: bool  # by an option, its name or the format

    def differs_from(self, other: "Holder") -> bool:
        return any(as_number(a) != as_number(b) for a, b in zip(self.cells, other.cells))


def is_id_by_name(name: str) -> bool:
    return name.lstrip("#").lower() in ("id", "iid")


def choose_ids(holders: list[Holder], levels: int) -> tuple[list[Holder], list[Holder]]:
    """Those that are used for a matrix whose labels have so many `levels`, and their rivals, if that is a doubt."""
    stated = [holder for holder in holders if holder.is_stated]
    ranked = stated + [holder for holder in holders if not holder.is_stated]
    chosen = ranked[:levels]

    rivals = [holder for holder in ranked[levels:] if all(holder.differs_from(own) for own in chosen)]
    if stated:
        rivals = [holder for holder in rivals if holder.is_stated]
    return chosen, rivals

"""What only peers of an older wire version need. Each use is a place to simplify when that version is dropped."""

MAX_TONES_V1 = 1024


def sends_whole_messages(version: int) -> bool:
    """Version 1 has no fragments."""
    return version < 2


def pairs_by_stamps_alone(version: int) -> bool:
    """Version 1 has no probes."""
    return version < 2


def keys_one_part(version: int) -> bool:
    """Version 1 takes one antenna pair, as one band."""
    return version < 2


def filters_rows(version: int) -> bool:
    """Before version 3 the model carries filters, which take out of each row what the earlier rows predict."""
    return version < 3


def has_fixed_stride(version: int) -> bool:
    """Before version 3 the notes cannot give the rows' lengths, so each row has the model's stride."""
    return version < 3


def counts_renyi_entropy(version: int) -> bool:
    """Before version 3 the ledger opens with the cells' Rényi entropy H_α, and α is chosen to suit that."""
    return version < 3


def lacks_even_cells(version: int) -> bool:
    """Before version 3 a quantizer cannot give each whole number a cell of its own."""
    return version < 3


def rechecks_symbols(version: int) -> bool:
    """A version 1 Bob runs predictors of his own on each block, and drops it if they find more than Alice did."""
    return version < 2


def ignores_pilots(version: int) -> bool:
    """Before version 3 a side cannot say that its pilots are secret."""
    return version < 3


def keeps_run_key(version: int) -> bool:
    """Before version 3 a run's key is fixed, so only a new run retires it."""
    return version < 3


def cannot_compare_stores(version: int) -> bool:
    return version < 3


def lacks_entropy_method(version: int) -> bool:
    """Before version 4 an offer has neither `worst_case` nor `diversity`, so every key is labelled an estimate."""
    return version < 4


def lacks_row_runs(version: int) -> bool:
    """Version 3 gives the rows' lengths one by one, not as runs."""
    return version < 4


def averages_whole_rows(version: int) -> bool:
    """Before version 4 a model cannot limit how many of a row's soundings are averaged."""
    return version < 4


def lacks_key_exchange(version: int) -> bool:
    return version < 2


def keys_without_looking_ahead(version: int) -> bool:
    """A version 1 Alice has no `--watch`."""
    return version < 2

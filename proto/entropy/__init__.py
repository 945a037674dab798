"""How much entropy a block of Alice's symbols has, given what the eavesdropper Eve knows. Secrecy rests on this.

Terms:
    sounding  One measurement of the radio channel: a complex number, an amplitude or a level on each tone (subcarrier).
    part      With several antennas or a wide band, one slice of the channel. Each has a model and is keyed in turn.
    model     The public recipe from soundings to values (`proto.features.model`). Its *normalization* removes what the
              radios add to each packet: a phase, a gain, a timing error, or everything but the amplitudes.
    mode      One real principal component of the normalized soundings, scaled to unit variance. A model has its
              strongest first. The statistics and checks find complex modes of their own, and have the strongest last.
    row       One *value* for each mode, from the mean of one or more consecutive soundings.
    block     The consecutive rows that are offered together for one key. Some rows and modes may be left unkeyed.
    cell      An interval of Alice's quantizer. The number of a value's cell is its *symbol*.

There are two methods. The *estimate* is a compression test: several predictors each fit a distribution to the block,
given what Eve knows, and the shortest code length, −log₂ P(symbols), is taken as the entropy. The *worst case* is a
lower bound, from the measured correlation between rows. It applies under `--entropy worst-case`, and under `auto` to
complex soundings with steady timing. The lesser of the two then counts. Otherwise the entropy is only an estimate.

To *charge* bits is to subtract them from the key. docs/auditing.md has the assumptions.

Modules, in reading order:
    assessment         The entry point: from a block to its symbols and its ledger.
    correlation        Measures κ, the sum of a value's squared correlations, with the estimators of `statistics`.
    rows               Cuts soundings into rows. `spacing` chooses how far apart, at the speed that `pace` measures.
    worst_case         The lower bound on the entropy that κ gives.
    evidence           Gathers what Eve knows, in the types of `knowledge`.
    side_information   Finds the lags at which other soundings correlate with the block.
    charge             Combines the worst case, the shortest code, Eve's soundings and the allowances.
    predictors         Lists the predictors, which are in `linear_predictors`, `row_subspace` and `nonparametric`.
                       They use `regressors`, `least_squares` and `neighbours`.
    series             Arranges the rows for the predictors, if the radios hop among channels or antennas.
    code_length        From a predictor's residuals to a code length.
    power              Information about the power in the tones, which random phases cannot hide.
    allowances         Deductions for what no predictor can see.
    eve_recording      Aligns a recording of Eve's with Alice's; `eve_soundings` measures what it reveals.

Names that end in `_bits` or `_nats` are totals for the block unless they say otherwise. A tiny constant added to a
divisor, or under a logarithm, only guards against zero.
"""

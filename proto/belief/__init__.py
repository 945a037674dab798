"""Bob's *belief*: the conditional distribution of Alice's values given his own, which his decoder starts from.

Nothing here is sent, and secrecy does not rest on it. A poor belief only makes Bob ask for more syndrome bits, which
shortens the key. A simulated Eve uses the same code on her own soundings, so "own" means Bob's or hers.

Terms:
    sounding     One measurement of the radio channel: a complex number, an amplitude or a level on each tone.
    calibration  Soundings that both sides publish, in *stretches* of consecutive pairs. Alice's model comes from them.
    part         With several antennas or a wide band, one slice of the channel, with a model of its own.
    model        The public recipe from soundings to values (`proto.features.model`). Its *normalization* removes what
                 the radios add to each packet: a phase, a gain, a timing error, or everything but the amplitudes.
    mode         One real principal component of the normalized soundings, scaled to unit variance.
    row          One *value* for each mode, from the mean of one or more consecutive soundings.
    block        The consecutive rows that Alice *offers* together for one key.
    cell         An interval of Alice's quantizer. The number of a value's cell is its *symbol*. To *reconcile* a block
                 is to decode her symbols, after which Bob knows the cell of each value.

What is used of a `Model`, each of shape (modes,) but the last two:
    correlation  ρ, between Alice's value and Bob's estimate of it. The estimate's error has variance 1 − ρ².
    fresh        The standard deviation of a value given the rows before it: 1 if the mode has no memory.
    lattice      The step between the values that a mode can take, as with RSSI in whole dB; 0 if it is continuous.
    stride       The usual number of soundings in a row.
    samples      The rows that these were estimated from; 0 for a standard channel's published statistics.

Modules, in reading order:
    follower      The entry point: follows Alice's messages, and holds an estimator for each part.
    estimator     Fits the belief, and refits it after each reconciled block.
    regressors    What its mean and its variance are regressed on.
    phase_errors  How noise in a packet's estimated phase and timing moves a whole row.
    censored      Gaussian statistics of values that are known only to their cells.
    older         The same for an Alice of wire version 1 or 2.

A tiny constant added to a divisor, or under a logarithm, only guards against zero.
"""

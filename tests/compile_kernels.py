"""Fill Numba's cache once: python -m tests.compile_kernels

Otherwise each test worker, and each daemon that a test starts, would compile the same kernels at the same time.
"""

from alice_bob import distill
from sim_radio import Channel, simulate
from tests import modem

if __name__ == "__main__":
    heard = simulate(Channel(), 200, seed=1)
    distill(heard.alice, heard.bob, eve=heard.eve)
    distill(heard.alice, heard.bob, model="paper", scheme="paper", rate=0.5)
    modem.received(modem.streams(Channel(), 2))

"""Random streams, against NumPy's own spawning."""

import numpy as np

from firnfleet.ensemble.design.streams import Streams, Use


def test_a_stream_is_fresh_and_its_own_in_whatever_order_it_is_taken():
    children = np.random.SeedSequence(7).spawn(2)[Use.MEMBER].spawn(200)
    streams = Streams(7, Use.MEMBER, 200)
    for index in [*range(3, 150), 149, 149, 20, 199, 0]:
        assert streams.take(index).random() == np.random.default_rng(children[index]).random()

"""Sets a random generator so that it draws chosen numbers, which makes rare outcomes happen."""

import random
from collections.abc import Callable
from typing import Any

import numpy as np

MOST_DRAWS = 8
"""How many draws of one step can be counted and steered."""
_PCG_MULTIPLIER, _PCG_MASK = 0x2360ED051FC65DA44385DF649FCCF645, 2**128 - 1
_PCG_INVERSE = pow(_PCG_MULTIPLIER, -1, 2**128)
_TWISTER_WORDS = np.random.SeedSequence(0).generate_state(624).tolist()


def can_steer(generator: Any) -> bool:
    """Whether it is a PCG64 or a Mersenne Twister, as the defaults of numpy and Python are."""
    if isinstance(generator, np.random.Generator):
        return isinstance(generator.bit_generator, np.random.PCG64)
    return _is_pythons(generator) or generator.get_state(legacy=False)["bit_generator"] == "MT19937"


def steer(generator: Any, place: int, first: float, second: float) -> Callable[[], int]:
    """Make draw number ``place`` about ``first`` and the next about ``second``, in [0, 1].

    A whole number is drawn that far along its range. Returns a function that counts the draws.
    """
    words = [min(max(int(share * 2**32), 2), 2**32 - 2) for share in (first, second)]
    if isinstance(generator, np.random.Generator):
        return _steer_pcg(generator.bit_generator, place, words)
    key = _TWISTER_WORDS.copy()
    key[2 * place : 2 * place + 4] = [_untempered(word) for word in words for _ in range(2)]
    if _is_pythons(generator):
        generator.setstate((3, (*key, 0), None))
        return lambda: min((generator.getstate()[1][-1] + 1) // 2, MOST_DRAWS)
    generator.set_state(("MT19937", key, 0))
    return lambda: min((generator.get_state()[2] + 1) // 2, MOST_DRAWS)


def _is_pythons(generator: Any) -> bool:
    return generator is random or isinstance(generator, random.Random)


def _steer_pcg(bits: Any, place: int, words: list[int]) -> Callable[[], int]:
    """A state below 2**64 is its own output, and the increment decides the state after it."""
    first, second = (word << 32 | word for word in words)
    increment = (second - first * _PCG_MULTIPLIER) & _PCG_MASK | 1
    start = first
    for _ in range(place + 1):
        start = (start - increment) * _PCG_INVERSE & _PCG_MASK
    state = {"state": start, "inc": increment}
    bits.state = {"bit_generator": "PCG64", "state": state, "has_uint32": 0, "uinteger": 0}

    def count() -> int:
        now, passed = bits.state["state"]["state"], start
        for draws in range(MOST_DRAWS):
            if passed == now:
                return draws
            passed = (passed * _PCG_MULTIPLIER + increment) & _PCG_MASK
        return MOST_DRAWS

    return count


def _untempered(output: int) -> int:
    """The word of a Mersenne Twister's state that gives this output."""
    word = output ^ output >> 18
    word ^= word << 15 & 0xEFC60000
    known = word
    for _ in range(4):
        known = word ^ known << 7 & 0x9D2C5680
    return known ^ known >> 11 ^ known >> 22

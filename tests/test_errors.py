import pickle

import numpy as np
import pytest

from shieldgym import EmptyMaskError, ShieldGymError, ShieldGymWarning
from shieldgym.errors import unknown


@pytest.mark.parametrize("kind", [ShieldGymError, EmptyMaskError, ShieldGymWarning])
@pytest.mark.parametrize("name", ["a\nb", "a\r\nb", "a\u2028b", "a\x0cb", str(np.eye(2))])
def test_a_message_is_one_line(kind, name):
    error = kind(f"No {name} here.")
    assert len(str(error).splitlines()) == 1
    assert str(pickle.loads(pickle.dumps(error))) == str(error)


def test_a_line_break_in_a_name_is_shown():
    assert str(unknown("action", "é", ["up\ndown"])).endswith("'é'. Known: up\\ndown.")

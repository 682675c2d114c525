import pytest

from tests.tui.driving import in_terminal

pytestmark = pytest.mark.slow


def test_it_ignores_bytes_that_are_no_text_and_ends_with_its_terminal():
    with in_terminal("ui") as terminal:
        terminal.sees("Last used")
        # Old-style clicks far to the right. The last two bytes of the second happen to be valid UTF-8.
        terminal.press("\x1b[M \xa0\x30\xff\x1b[M \xc3\xa95")
        terminal.sees("Saved by day")
        terminal.hang_up()
        assert terminal.process.wait(20) == 0


def test_a_terminal_without_unicode_gets_ascii():
    with in_terminal("ui", PYTHONIOENCODING="iso-8859-1") as terminal:
        terminal.sees("Last used")
        terminal.press("?")
        terminal.sees("On this screen")
        assert terminal.shown.isascii()
        assert "\\u2" not in terminal.shown
        terminal.press("?")
        terminal.quit()

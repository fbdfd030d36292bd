import warnings

import pytest

import jointpp as jp


@pytest.fixture
def read(tmp_path):
    """Reads text, bytes, a path or a table, with usual column names. Notes are checked through `Events.notes`."""

    def reader(source, **options):
        if isinstance(source, str | bytes):
            (tmp_path / "file").write_bytes(source.encode() if isinstance(source, str) else source)
            source = tmp_path / "file"
        usual = {"subject": "id", "point": "t", "response": "y", "domain": (0, 100)}
        with warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always")
            events = jp.read_events(source, **usual | options)
        doubts = events.notes if events.terminal is None else events.notes[:-1]  # the last counts the outcomes
        assert set(doubts) <= {str(warning.message) for warning in seen}
        return events

    return reader

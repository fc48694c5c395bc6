"""Every config key has a class, and the classes agree with the terms."""

from typing import get_args

import pytest
from pydantic import BaseModel

from privconv_plugin.accounts.keys import KEYS, Edit
from privconv_plugin.accounts.stream import Stream
from privconv_plugin.config.stream import StreamConfig
from tests.support.streams.configs import stream_config, stream_settings

CLASSED = [key for keys in KEYS.values() for key in keys]


def blocks_in(annotation):
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for inner in get_args(annotation):
        yield from blocks_in(inner)


def keys_in(model, prefix=""):
    """A block that has a class of its own is not looked into."""
    for name, field in model.model_fields.items():
        blocks = [] if prefix + name in CLASSED else list(blocks_in(field.annotation))
        for block in blocks:
            yield from keys_in(block, f"{prefix}{name}.")
        if not blocks:
            yield prefix + name


def test_each_key_has_exactly_one_class():
    assert sorted(CLASSED) == sorted(set(keys_in(StreamConfig)))


def test_a_new_key_is_noticed():
    class Extended(StreamConfig):
        novelty: int = 0

    assert set(keys_in(Extended)) - set(CLASSED) == {"novelty"}


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("step", "2m"),
        ("source.where", {"site": "shop"}),
        ("mechanism", "window"),
        ("budget.delta", 1e-7),
        ("protect.events", 2),
        ("lateness", "7m"),
        ("source.dataset", "clicks"),
        ("source.other", True),
        ("source.decimal", "comma"),
    ],
)
def test_an_edit_changes_what_its_class_says(tmp_path, key, value):
    block, _, name = key.rpartition(".")
    edit = (
        {block: stream_settings(tmp_path).get(block, {}) | {name: value}} if block else {key: value}
    )
    old, new = (Stream.of(stream_config(tmp_path, **each)) for each in ({}, edit))
    assert (old.meaning != new.meaning) == (key in KEYS[Edit.FIXED])
    assert (old.terms != new.terms) == (key in KEYS[Edit.EPOCH])

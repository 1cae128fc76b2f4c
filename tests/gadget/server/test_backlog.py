import threading

import pytest

from gadget.server.backlog import Backlog


def blocked_put(backlog):
    producer = threading.Thread(target=backlog.put, args=("late", 0), daemon=True)
    producer.start()
    producer.join(0.1)
    assert producer.is_alive()
    return producer


@pytest.mark.parametrize(("capacity", "size"), [(10_000, 10_000), (1000, 0)])
def test_a_full_backlog_holds_the_producer_until_an_item_is_taken(capacity, size):
    backlog = Backlog(capacity)
    backlog.put("first", size)
    producer = blocked_put(backlog)
    assert next(iter(backlog)) == "first"
    producer.join(60)
    backlog.end()
    assert list(backlog) == ["late"]


def test_discarding_frees_the_producer_and_drops_everything():
    backlog = Backlog(1)
    backlog.put("first", 1)
    producer = blocked_put(backlog)
    backlog.discard()
    producer.join(60)
    assert not producer.is_alive()
    assert list(backlog) == []

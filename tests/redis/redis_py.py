"""Uses the server on the given loopback port through redis-py."""

import asyncio
import sys
import time

import redis
import redis.asyncio

PORT = int(sys.argv[1])


def exercise(client):
    assert client.flushall()
    assert client.set("greeting", "hello", ex=1000)
    assert client.get("greeting") == b"hello"
    assert 0 < client.ttl("greeting") <= 1000
    assert client.incrbyfloat("float", 0.1) == 0.1

    assert client.hset("user", mapping={"name": "Ada", "born": 1815}) == 2
    assert client.hgetall("user") == {b"name": b"Ada", b"born": b"1815"}
    assert client.zadd("scores", {"a": 1.5, "b": 2}) == 2
    scores = client.zrange("scores", 0, -1, withscores=True)
    assert [tuple(pair) for pair in scores] == [(b"a", 1.5), (b"b", 2.0)]

    pipeline = client.pipeline()
    for number in range(300):
        pipeline.set(f"key:{number:03}", number).hset("large", number, number)
    assert all(pipeline.execute())
    keys = [f"key:{number:03}".encode() for number in range(300)]
    assert list(client.scan_iter("key:*", count=50)) == keys
    assert len(dict(client.hscan_iter("large", count=50))) == 300
    pairs = client.execute_command("RANGE", "[key:", "+", "LIMIT", 1)
    assert pairs == [b"key:000", b"0"]

    with client.pipeline() as transaction:
        transaction.watch("greeting")
        client.set("greeting", "changed")
        transaction.multi()
        transaction.set("greeting", "lost")
        try:
            transaction.execute()
        except redis.WatchError:
            pass
    assert client.get("greeting") == b"changed"

    assert client.info()["role"] == "master"
    assert client.info()["used_memory"] > 0
    assert client.config_get("databases") == {"databases": "16"}
    assert abs(client.time()[0] - time.time()) < 600
    assert str(client.client_id()) in [peer["id"] for peer in client.client_list()]
    assert any(peer["lib-name"].startswith("redis-py") for peer in client.client_list())
    assert client.command()["get"]["arity"] == 2


async def exercise_asyncio():
    async with redis.asyncio.Redis(host="127.0.0.1", port=PORT, db=1) as client:
        counts = await asyncio.gather(*(client.incr("counter") for _ in range(20)))
        assert sorted(counts) == list(range(1, 21))


for options in [{}, {"protocol": 2}, {"protocol": 3}]:
    exercise(redis.Redis(host="127.0.0.1", port=PORT, **options))
asyncio.run(exercise_asyncio())
print("passed")

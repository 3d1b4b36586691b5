"""Usage: sessions.py HOST:PORT COUNT

Writes to COUNT sessions with redis-py until SIGTERM. Each has a counter, a hash whose
fields have deadlines, and a stream with a group. Fails on any client error, and unless
every session then holds exactly its acknowledged writes.
"""

import random
import signal
import sys
import threading
import time

from redis.backoff import NoBackoff
from redis.cluster import RedisCluster
from redis.retry import Retry

FIELDS = 8
FAR_MILLIS = int(time.time() + 86400) * 1000


class Session:
    def __init__(self, client, number):
        self.client = client
        self.counter = f"counter:{number}"
        self.hash = f"hash:{number}"
        self.stream = f"stream:{number}"
        self.count = 0
        self.fields = {}
        self.ids = []
        self.pending = []
        client.xgroup_create(self.stream, "g", "0", mkstream=True)
        self.write()

    def write(self):
        client = self.client
        self.count += 1
        expect(self.counter, client.incr(self.counter), self.count)

        field = f"f{self.count % FIELDS}"
        client.hsetex(self.hash, field, self.count, pxat=FAR_MILLIS + self.count)
        self.fields[field] = self.count
        # This field expires while its hash moves and its node is replaced.
        client.hsetex(self.hash, "brief", 1, px=random.randrange(1, 2000))

        self.ids.append(client.xadd(self.stream, {"count": self.count}))
        [[_, entries]] = client.xreadgroup("g", "c", {self.stream: ">"})
        expect(self.stream, [entry_id for entry_id, _ in entries], self.ids[-1:])
        self.pending.append(self.ids[-1])
        if self.count % 2 == 0:
            expect(self.stream, client.xack(self.stream, "g", self.pending.pop(0)), 1)

    def check(self):
        client = self.client
        expect(self.counter, client.get(self.counter), str(self.count))

        fields = client.hgetall(self.hash)
        fields.pop("brief", None)
        expect(self.hash, {name: int(n) for name, n in fields.items()}, self.fields)
        deadlines = [FAR_MILLIS + count for count in self.fields.values()]
        expect(self.hash, client.hpexpiretime(self.hash, *self.fields), deadlines)

        entries = client.xrange(self.stream)
        expect(self.stream, [entry_id for entry_id, _ in entries], self.ids)
        pending = client.xpending_range(self.stream, "g", "-", "+", len(self.ids))
        expect(self.stream, [entry["message_id"] for entry in pending], self.pending)


def expect(key, found, expected):
    if found != expected:
        sys.exit(f"{key} gave {found}, not {expected}")


def main():
    address, count = sys.argv[1], int(sys.argv[2])
    stop = threading.Event()
    signal.signal(signal.SIGTERM, lambda *_: stop.set())
    # Redirections are still followed, but no retry hides an error.
    client = RedisCluster.from_url(
        f"redis://{address}",
        retry=Retry(NoBackoff(), 0),
        decode_responses=True,
        protocol=2,
    )
    sessions = [Session(client, number) for number in range(count)]

    print("writing")
    while not stop.is_set():
        random.choice(sessions).write()

    for session in sessions:
        session.check()
    print(f"{count} sessions match {sum(each.count for each in sessions)} rounds")


if __name__ == "__main__":
    main()

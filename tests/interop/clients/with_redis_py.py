"""The workload that mod.rs describes, with redis-py."""

import itertools
import sys

from redis.backoff import NoBackoff
from redis.cluster import RedisCluster
from redis.retry import Retry

INCREMENT = "return redis.call('INCR', KEYS[1])"


def main(port, *tags):
    # Redirections are still followed, but no retry hides an error.
    client = RedisCluster("127.0.0.1", int(port), retry=Retry(NoBackoff(), 0))
    for turn in itertools.count(1):
        for tag in tags:
            client.xadd(f"{tag}stream", {"turn": turn})
            client.sadd(f"{tag}set", turn)
            counts = [
                client.incr(f"{tag}string"),
                client.hincrby(f"{tag}hash", "n", 1),
                client.rpush(f"{tag}list", turn),
                client.zincrby(f"{tag}zset", 1, "n"),
                client.eval(INCREMENT, 1, f"{tag}scripted"),
            ]
            if any(count != turn for count in counts):
                sys.exit(f"{tag} has {counts} in turn {turn}")
        print(turn)
        if client.exists("stop"):
            break
    for key in (f"{tag}refilled" for tag in tags):
        _, token = client.execute_command("GETLEASE", key, 60_000)
        client.execute_command("SETLEASE", key, token, "fresh")


if __name__ == "__main__":
    main(*sys.argv[1:])

"""The workload that mod.rs describes, with valkey-glide."""

import asyncio
import itertools
import sys

import glide

INCREMENT = "return redis.call('INCR', KEYS[1])"


async def main(port, *tags):
    glide.Logger.set_logger_config(glide.LogLevel.OFF)
    settings = glide.GlideClusterClientConfiguration(
        [glide.NodeAddress("127.0.0.1", int(port))],
        request_timeout=60_000,
        advanced_config=glide.AdvancedGlideClusterClientConfiguration(
            connection_timeout=60_000
        ),
    )
    client = await glide.GlideClusterClient.create(settings)
    for turn in itertools.count(1):
        for tag in tags:
            await client.xadd(f"{tag}stream", [("turn", str(turn))])
            await client.sadd(f"{tag}set", [str(turn)])
            counts = [
                await client.incr(f"{tag}string"),
                await client.hincrby(f"{tag}hash", "n", 1),
                await client.rpush(f"{tag}list", [str(turn)]),
                await client.zincrby(f"{tag}zset", 1, "n"),
                await client.custom_command(["EVAL", INCREMENT, "1", f"{tag}scripted"]),
            ]
            if any(count != turn for count in counts):
                sys.exit(f"{tag} has {counts} in turn {turn}")
        print(turn)
        if await client.exists(["stop"]):
            break
    for key in (f"{tag}refilled" for tag in tags):
        _, token = await client.custom_command(["GETLEASE", key, "60000"])
        await client.custom_command(["SETLEASE", key, token, "fresh"])
    await client.close()


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))

"""Usage: bullmq_flow.py PORT

Runs a BullMQ flow whose parent job adds up what its children return, and prints the sum.
"""

import asyncio
import os
import sys

from bullmq import FlowProducer, Worker
from redis.asyncio.cluster import RedisCluster


async def square(job, _token):
    return job.data["number"] ** 2


async def add_up(job, _token):
    return sum((await job.getChildrenValues()).values())


async def main(port):
    def options():
        client = RedisCluster("127.0.0.1", int(port), decode_responses=True)
        # The queues of one flow must share a slot.
        return {"connection": client, "prefix": "{flow}"}

    total = asyncio.get_running_loop().create_future()
    workers = [Worker("squares", square, options()), Worker("sums", add_up, options())]
    workers[1].on("completed", lambda _job, result: total.set_result(result))
    for worker in workers:
        worker.on("failed", lambda _job, error: total.set_exception(error))

    children = [
        {"name": "square", "queueName": "squares", "data": {"number": number}}
        for number in range(1, 11)
    ]
    producer = FlowProducer(options())
    # A flow is one transaction, for which redis-py loads no scripts on a cluster.
    connection = producer.backend.connection
    for script in connection.commands.values():
        await connection.conn.script_load(script.script)
    await producer.add(
        {"name": "sum", "queueName": "sums", "data": {}, "children": children}
    )
    print(f"the sum is {await total}", flush=True)
    # Worker.close can wait for ever if it meets a worker between jobs, on any server.
    os._exit(0)


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))

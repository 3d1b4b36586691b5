// The workload that mod.rs describes, with node-redis.
"use strict";

const { createCluster } = require("redis");

const INCREMENT = "return redis.call('INCR', KEYS[1])";

async function main(port, ...tags) {
  const client = createCluster({ rootNodes: [{ url: `redis://127.0.0.1:${port}` }] });
  await client.connect();
  let turn = 0;
  do {
    turn += 1;
    for (const tag of tags) {
      await client.xAdd(`${tag}stream`, "*", { turn: `${turn}` });
      await client.sAdd(`${tag}set`, `${turn}`);
      const counts = [
        await client.incr(`${tag}string`),
        await client.hIncrBy(`${tag}hash`, "n", 1),
        await client.rPush(`${tag}list`, `${turn}`),
        await client.zIncrBy(`${tag}zset`, 1, "n"),
        await client.eval(INCREMENT, { keys: [`${tag}scripted`] }),
      ];
      if (counts.some((count) => count !== turn)) {
        throw new Error(`${tag} has ${counts} in turn ${turn}`);
      }
    }
    console.log(`${turn}`);
  } while (!(await client.exists("stop")));
  for (const key of tags.map((tag) => `${tag}refilled`)) {
    const [, token] = await client.sendCommand(key, false, ["GETLEASE", key, "60000"]);
    await client.sendCommand(key, false, ["SETLEASE", key, token, "fresh"]);
  }
  await client.disconnect();
}

main(...process.argv.slice(2));

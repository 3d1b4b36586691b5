<?php

// The workload that mod.rs describes, with phpredis.

declare(strict_types=1);

const INCREMENT = "return redis.call('INCR', KEYS[1])";

[$port, $tags] = [$argv[1], array_slice($argv, 2)];
$client = new RedisCluster(null, ["127.0.0.1:$port"], 60, 60);
$turn = 0;
do {
    $turn += 1;
    foreach ($tags as $tag) {
        $client->xAdd("{$tag}stream", '*', ['turn' => $turn]);
        $client->sAdd("{$tag}set", $turn);
        $counts = [
            $client->incr("{$tag}string"),
            $client->hIncrBy("{$tag}hash", 'n', 1),
            $client->rPush("{$tag}list", $turn),
            (int) $client->zIncrBy("{$tag}zset", 1, 'n'),
            $client->eval(INCREMENT, ["{$tag}scripted"], 1),
        ];
        if (array_diff($counts, [$turn])) {
            throw new RuntimeException("$tag has " . json_encode($counts) . " in turn $turn");
        }
    }
    echo "$turn\n";
} while (!$client->exists('stop'));
foreach ($tags as $tag) {
    $key = "{$tag}refilled";
    [, $token] = $client->rawCommand($key, 'GETLEASE', $key, 60000);
    $client->rawCommand($key, 'SETLEASE', $key, $token, 'fresh');
}

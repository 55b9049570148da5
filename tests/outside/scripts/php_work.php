<?php
function check($actual, $expected) {
    if ($actual !== $expected) {
        throw new Exception("expected " . var_export($expected, true) . ", got " . var_export($actual, true));
    }
}

foreach ([false, true] as $binary) {
    $client = new Memcached();
    $client->setOption(Memcached::OPT_BINARY_PROTOCOL, $binary);
    $client->setOption(Memcached::OPT_TCP_NODELAY, true);
    $client->addServer("127.0.0.1", (int) $argv[1]);
    check($client->set("object", ["ducks" => [1, 2]], 600), true);
    check($client->get("object"), ["ducks" => [1, 2]]);
    $many = ["a" => 1.5, "b" => str_repeat("compressible ", 50000), "c" => ""];
    check($client->setMulti($many), true);
    check($client->getMulti(["a", "b", "absent", "c"]), $many);
    check([$client->add("count", 1), $client->add("count", 2), $client->replace("absent", 1)], [true, false, false]);
    check([$client->increment("count", 41), $client->decrement("count", 2)], [42, 40]);
    $token = $client->get("object", null, Memcached::GET_EXTENDED)["cas"];
    check([$client->cas($token, "object", "first"), $client->cas($token, "object", "late")], [true, false]);
    check([$client->touch("object", 5), $client->delete("object"), $client->get("object")], [true, true, false]);
    check(current($client->getStats())["curr_items"], 4);
    check(current($client->getVersion()), "1.6.45");
    check([$client->flush(), $client->get("count")], [true, false]);
}
echo "ok\n";

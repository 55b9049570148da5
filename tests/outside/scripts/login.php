<?php
// usage: login.php SERVER USER PASSWORD. Stores a value and prints it again, or prints "refused".
[, $server, $user, $password] = $argv;
[$host, $port] = explode(":", "$server:0");
$client = new Memcached();
$client->setOption(Memcached::OPT_BINARY_PROTOCOL, true);
$client->setSaslAuthData($user, $password);
$client->addServer($host, (int) $port);
echo $client->set("k", "quack") ? $client->get("k") : "refused: " . $client->getResultMessage(), "\n";

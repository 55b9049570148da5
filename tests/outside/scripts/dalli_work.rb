require "dalli"

def check(actual, expected)
  raise "expected #{expected.inspect[0, 200]}, got #{actual.inspect[0, 200]}" unless actual == expected
end

client = Dalli::Client.new("127.0.0.1:#{ARGV[0]}", socket_timeout: 20)
client.set("object", { ducks: [1, 2] }, 600)
check client.get("object"), { ducks: [1, 2] }
many = (0...20_000).to_h { |number| ["#{'k' * 100}#{number}", "v" * (number % 500)] }
client.multi { many.each { |key, value| client.set(key, value) } }
check client.get_multi(many.keys + ["absent"]), many
check client.fetch("lazy") { "computed" }, "computed"
check client.add("lazy", "again"), false
client.cas("lazy") { |value| value.upcase }
check client.get("lazy"), "COMPUTED"
check [client.incr("count", 1, 0, 41), client.incr("count"), client.decr("count", 2)], [41, 42, 40]
client.append("count", "!")
check client.gat("count", 100), "40!"
check [client.touch("lazy", 5), client.delete("lazy"), client.get("lazy")], [true, true, nil]
check client.stats.values.first["curr_items"], "20002"
check client.version.values, ["1.6.45"]
client.flush
check client.get("object"), nil
puts "ok"

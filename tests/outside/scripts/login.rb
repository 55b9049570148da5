# usage: login.rb SERVER USER PASSWORD. Stores a value and prints it again, or prints "refused".
require "dalli"

server, username, password = ARGV
Dalli.logger.level = :error
begin
  client = Dalli::Client.new(server, username: username, password: password, socket_timeout: 20)
  client.set("k", "quack", 0, raw: true)
  puts client.get("k")
rescue Dalli::DalliError => e
  puts "refused: #{e.message}"
end

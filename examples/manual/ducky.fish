# Print an optspec for argparse to handle cmd's options that are independent of any subcommand.
function __fish_ducky_global_optspecs
    string join \n l/listen= p/port= m/memory= max-value= t/threads= state= state-max-age= dialect= allow= memcached= memcached-udp= weensydb= socket-mode= listing= max-connections= idle-timeout= busy-poll= portable-io= v/verbose q/quiet h/help V/version
end

function __fish_ducky_needs_command
    # Figure out if the current invocation already has a command.
    set -l cmd (commandline -opc)
    set -e cmd[1]
    argparse -s (__fish_ducky_global_optspecs) -- $cmd 2>/dev/null
    or return
    if set -q argv[1]
        # Also print the command, so this can be used to figure out what it is.
        echo $argv[1]
        return 1
    end
    return 0
end

function __fish_ducky_using_subcommand
    set -l cmd (__fish_ducky_needs_command)
    test -z "$cmd"
    and return 1
    contains -- $cmd[1] $argv
end

complete -c ducky -n "__fish_ducky_needs_command" -s l -l listen -d 'Where to serve the Ducky protocol, or none; repeatable [default: 127.0.0.1 and ::1]' -r
complete -c ducky -n "__fish_ducky_needs_command" -s p -l port -d 'The port of addresses that name none; 0 picks a free one' -r
complete -c ducky -n "__fish_ducky_needs_command" -s m -l memory -d 'The memory limit, such as 64M or 2G; a bare number is MiB' -r
complete -c ducky -n "__fish_ducky_needs_command" -l max-value -d 'The longest value, up to a quarter of the memory and at most 1G; a bare number is MiB' -r
complete -c ducky -n "__fish_ducky_needs_command" -s t -l threads -d 'How many threads serve the cache; auto is one for each core that may be used' -r
complete -c ducky -n "__fish_ducky_needs_command" -l state -d 'Save the cache to this file at stop, and load it at start [default: off]' -r -F
complete -c ducky -n "__fish_ducky_needs_command" -l state-max-age -d 'Discard a state file that is older than this; 0 is no limit' -r
complete -c ducky -n "__fish_ducky_needs_command" -l dialect -d 'The wording of replies to lines that have no tag' -r -f -a "standard\t'As in `201 STATUS_CREATED`'
draft\t'As in the first specification of the C daemon that Ducky follows'
original\t'As that daemon itself answers'"
complete -c ducky -n "__fish_ducky_needs_command" -l allow -d 'Who is served besides loopback; repeatable [default: the private and link-local ranges]' -r
complete -c ducky -n "__fish_ducky_needs_command" -l memcached -d 'Also serve memcached\'s protocols over TCP, or on a Unix socket; repeatable [default: off]' -r
complete -c ducky -n "__fish_ducky_needs_command" -l memcached-udp -d 'Also serve memcached\'s protocols over UDP; repeatable [default: off]' -r
complete -c ducky -n "__fish_ducky_needs_command" -l weensydb -d 'Also serve WeensyDB, a small teaching protocol, over TCP; repeatable [default: off]' -r
complete -c ducky -n "__fish_ducky_needs_command" -l socket-mode -d 'The permissions of Unix sockets, in octal' -r
complete -c ducky -n "__fish_ducky_needs_command" -l listing -d 'Who may list the keys' -r -f -a "local\t'Clients on loopback and on Unix sockets'
allowed\t'Every client that is served'
off\t'Nobody'"
complete -c ducky -n "__fish_ducky_needs_command" -l max-connections -d 'The most connections at once; further clients wait for a connection slot' -r
complete -c ducky -n "__fish_ducky_needs_command" -l idle-timeout -d 'Close a connection that has been idle this long; 0 is never' -r
complete -c ducky -n "__fish_ducky_needs_command" -l busy-poll -d 'Keep polling this long after a request, trading CPU time for latency' -r
complete -c ducky -n "__fish_ducky_needs_command" -l portable-io -d 'Move datagrams and watch connections with POSIX calls alone, as on systems other than Linux' -r -f -a "true\t''
false\t''"
complete -c ducky -n "__fish_ducky_needs_command" -s v -l verbose -d 'Log more: -v for connections and refusals, -vv for every command'
complete -c ducky -n "__fish_ducky_needs_command" -s q -l quiet -d 'Log less: -q for warnings and errors, -qq for errors'
complete -c ducky -n "__fish_ducky_needs_command" -s h -l help -d 'Print help (see more with \'--help\')'
complete -c ducky -n "__fish_ducky_needs_command" -s V -l version -d 'Print version'
complete -c ducky -n "__fish_ducky_needs_command" -f -a "get" -d 'Write a value to standard output; exit 1 on a miss'
complete -c ducky -n "__fish_ducky_needs_command" -f -a "set" -d 'Store a value'
complete -c ducky -n "__fish_ducky_needs_command" -f -a "del" -d 'Remove a key, and exit 1 on a miss; or remove all keys with a prefix, and print their number'
complete -c ducky -n "__fish_ducky_needs_command" -f -a "ttl" -d 'Print the seconds that a key has left, or -1 for no limit; exit 1 on a miss'
complete -c ducky -n "__fish_ducky_needs_command" -f -a "keys" -d 'List the keys, one a line'
complete -c ducky -n "__fish_ducky_needs_command" -f -a "flush" -d 'Remove every key'
complete -c ducky -n "__fish_ducky_needs_command" -f -a "load" -d 'Store the `SET key data` and `SETEX key seconds data` lines of a file'
complete -c ducky -n "__fish_ducky_needs_command" -f -a "stats" -d 'Print the daemon\'s statistics'
complete -c ducky -n "__fish_ducky_needs_command" -f -a "help" -d 'Print this message or the help of the given subcommand(s)'
complete -c ducky -n "__fish_ducky_using_subcommand get" -s s -l server -d 'The daemon to ask; a host or a port alone will do. Without it, DUCKY_LISTEN and DUCKY_PORT name the daemon' -r
complete -c ducky -n "__fish_ducky_using_subcommand get" -l timeout -d 'How long to keep trying, such as 2, 200ms or 1m' -r
complete -c ducky -n "__fish_ducky_using_subcommand get" -s h -l help -d 'Print help'
complete -c ducky -n "__fish_ducky_using_subcommand set" -s s -l server -d 'The daemon to ask; a host or a port alone will do. Without it, DUCKY_LISTEN and DUCKY_PORT name the daemon' -r
complete -c ducky -n "__fish_ducky_using_subcommand set" -l timeout -d 'How long to keep trying, such as 2, 200ms or 1m' -r
complete -c ducky -n "__fish_ducky_using_subcommand set" -l ttl -d 'Let it expire after this long, such as 90, 5m or 1d' -r
complete -c ducky -n "__fish_ducky_using_subcommand set" -s h -l help -d 'Print help'
complete -c ducky -n "__fish_ducky_using_subcommand del" -l prefix -d 'Remove every key that starts with this' -r
complete -c ducky -n "__fish_ducky_using_subcommand del" -s s -l server -d 'The daemon to ask; a host or a port alone will do. Without it, DUCKY_LISTEN and DUCKY_PORT name the daemon' -r
complete -c ducky -n "__fish_ducky_using_subcommand del" -l timeout -d 'How long to keep trying, such as 2, 200ms or 1m' -r
complete -c ducky -n "__fish_ducky_using_subcommand del" -s h -l help -d 'Print help'
complete -c ducky -n "__fish_ducky_using_subcommand ttl" -s s -l server -d 'The daemon to ask; a host or a port alone will do. Without it, DUCKY_LISTEN and DUCKY_PORT name the daemon' -r
complete -c ducky -n "__fish_ducky_using_subcommand ttl" -l timeout -d 'How long to keep trying, such as 2, 200ms or 1m' -r
complete -c ducky -n "__fish_ducky_using_subcommand ttl" -s h -l help -d 'Print help'
complete -c ducky -n "__fish_ducky_using_subcommand keys" -s s -l server -d 'The daemon to ask; a host or a port alone will do. Without it, DUCKY_LISTEN and DUCKY_PORT name the daemon' -r
complete -c ducky -n "__fish_ducky_using_subcommand keys" -l timeout -d 'How long to keep trying, such as 2, 200ms or 1m' -r
complete -c ducky -n "__fish_ducky_using_subcommand keys" -s l -l long -d 'Add each value\'s size and its seconds left, or -1 for no limit'
complete -c ducky -n "__fish_ducky_using_subcommand keys" -s h -l help -d 'Print help'
complete -c ducky -n "__fish_ducky_using_subcommand flush" -s s -l server -d 'The daemon to ask; a host or a port alone will do. Without it, DUCKY_LISTEN and DUCKY_PORT name the daemon' -r
complete -c ducky -n "__fish_ducky_using_subcommand flush" -l timeout -d 'How long to keep trying, such as 2, 200ms or 1m' -r
complete -c ducky -n "__fish_ducky_using_subcommand flush" -s h -l help -d 'Print help'
complete -c ducky -n "__fish_ducky_using_subcommand load" -s s -l server -d 'The daemon to ask; a host or a port alone will do. Without it, DUCKY_LISTEN and DUCKY_PORT name the daemon' -r
complete -c ducky -n "__fish_ducky_using_subcommand load" -l timeout -d 'How long to keep trying, such as 2, 200ms or 1m' -r
complete -c ducky -n "__fish_ducky_using_subcommand load" -s h -l help -d 'Print help'
complete -c ducky -n "__fish_ducky_using_subcommand stats" -s s -l server -d 'The daemon to ask; a host or a port alone will do. Without it, DUCKY_LISTEN and DUCKY_PORT name the daemon' -r
complete -c ducky -n "__fish_ducky_using_subcommand stats" -l timeout -d 'How long to keep trying, such as 2, 200ms or 1m' -r
complete -c ducky -n "__fish_ducky_using_subcommand stats" -l watch -d 'Keep showing rates, this often [default: 1]' -r
complete -c ducky -n "__fish_ducky_using_subcommand stats" -l json -d 'As one JSON object'
complete -c ducky -n "__fish_ducky_using_subcommand stats" -l prometheus -d 'In Prometheus\'s text format'
complete -c ducky -n "__fish_ducky_using_subcommand stats" -s h -l help -d 'Print help'
complete -c ducky -n "__fish_ducky_using_subcommand help; and not __fish_seen_subcommand_from get set del ttl keys flush load stats help" -f -a "get" -d 'Write a value to standard output; exit 1 on a miss'
complete -c ducky -n "__fish_ducky_using_subcommand help; and not __fish_seen_subcommand_from get set del ttl keys flush load stats help" -f -a "set" -d 'Store a value'
complete -c ducky -n "__fish_ducky_using_subcommand help; and not __fish_seen_subcommand_from get set del ttl keys flush load stats help" -f -a "del" -d 'Remove a key, and exit 1 on a miss; or remove all keys with a prefix, and print their number'
complete -c ducky -n "__fish_ducky_using_subcommand help; and not __fish_seen_subcommand_from get set del ttl keys flush load stats help" -f -a "ttl" -d 'Print the seconds that a key has left, or -1 for no limit; exit 1 on a miss'
complete -c ducky -n "__fish_ducky_using_subcommand help; and not __fish_seen_subcommand_from get set del ttl keys flush load stats help" -f -a "keys" -d 'List the keys, one a line'
complete -c ducky -n "__fish_ducky_using_subcommand help; and not __fish_seen_subcommand_from get set del ttl keys flush load stats help" -f -a "flush" -d 'Remove every key'
complete -c ducky -n "__fish_ducky_using_subcommand help; and not __fish_seen_subcommand_from get set del ttl keys flush load stats help" -f -a "load" -d 'Store the `SET key data` and `SETEX key seconds data` lines of a file'
complete -c ducky -n "__fish_ducky_using_subcommand help; and not __fish_seen_subcommand_from get set del ttl keys flush load stats help" -f -a "stats" -d 'Print the daemon\'s statistics'
complete -c ducky -n "__fish_ducky_using_subcommand help; and not __fish_seen_subcommand_from get set del ttl keys flush load stats help" -f -a "help" -d 'Print this message or the help of the given subcommand(s)'

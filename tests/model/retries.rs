//! Numbered writes that are sent again, after other clients have changed their keys.

use crate::answers::Answer;
use crate::commands::{COUNTER_KEY, Command, Protocol, SMALL_KEYS, Verb};
use crate::order::Sender;
use crate::run::Run;
use crate::support::{PATIENCE, Udp};
use crate::system::Listener;

pub fn connect(run: &Run) -> Udp {
    let socket = run.system.addresses.connect(Listener::Ducky).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    Udp(socket.into())
}

/// Each retry must get the first reply, and change nothing.
pub fn after(run: &mut Run, meanwhile: impl FnOnce(&mut Run)) {
    run.settle();
    run.set_every_key();
    let auth_line = run.system.addresses.login.as_ref().map_or(Vec::new(), |login| login.encode(Protocol::Numbered));
    let (socket, mut first_tries) = (connect(run), Vec::new());
    let mut ask = |run: &mut Run, command: Command| {
        // Each has a writer of its own, since only a writer's last reply is kept. No client has such a high id.
        let writer = (1 << 40) + command.id;
        let request = [&auth_line[..], &command.encode(Protocol::Numbered, writer).unwrap()].concat();
        let sender = Sender { id: writer, route: (Listener::Ducky, Protocol::Numbered) };
        let sent = (command.verb != Verb::Lease).then(|| run.history.send(command, sender));
        let reply = socket.ask(&request);
        run.note(format!("{command:?} gets {reply:.60?}"));
        let answer = command.read_reply(Protocol::Numbered, &mut reply.as_bytes()).unwrap();
        sent.inspect(|&sent| run.history.answer(sent, &answer));
        if command.verb != Verb::GetVersion {
            first_tries.push((command, request, reply));
        }
        answer
    };

    let mut keys = SMALL_KEYS;
    run.random.shuffle(&mut keys);
    for (verb, key) in [(Verb::CompareAndSet, keys[0]), (Verb::CompareAndDelete, keys[1])] {
        let Answer::Value(_, version, _) = ask(run, Command::new(Verb::GetVersion, key, 0)) else { panic!("no {key}") };
        assert_eq!(ask(run, Command::new(verb, key, 30).with(version)), Answer::Done);
    }
    let Answer::Number(token) = ask(run, Command::new(Verb::Lease, keys[1], 0).with(60)) else { panic!("no lease") };
    assert_eq!(ask(run, Command::new(Verb::Fill, keys[1], 30).with(token)), Answer::Done);
    ask(run, Command::increment());
    for _ in 0..12 {
        let command = Command::draw(&mut run.random, Protocol::Numbered, false, 0);
        if command.verb != Verb::Get {
            ask(run, command);
        }
    }

    // A write that ran again would now have another result.
    let mut other = run.connect(|route| route.1.has(Verb::Delete));
    run.set_every_key();
    run.ask(&mut other, &[keys[2], keys[3], keys[4], COUNTER_KEY].map(|key| Command::new(Verb::Delete, key, 0)));
    drop(other);
    meanwhile(run);
    let (socket, before) = (connect(run), run.snapshot());
    for (command, request, reply) in first_tries {
        assert_eq!(socket.ask(request), reply, "the retry of {command:?}");
    }
    assert_eq!(run.snapshot(), before, "a retry has changed something");
}

//! A request on its way through an engine, and whoever runs it there and waits for it.
//!
//! Each call is written once, as an `async fn` over a [`Caller`]. A caller for tasks leaves its future pending until
//! the answers have come. A blocking caller waits inside [`Caller::run`], so one poll by [`block_on`] ends the call.

use super::engine::{Answer, Deadline, Engine, JobId, Request, Step};
use super::error::Error;
use std::task::{Context, Poll, Waker};

/// Runs requests through an engine, and waits in its own way.
pub trait Caller {
    /// When a call that begins now gives up.
    fn deadline(&self) -> Deadline;

    /// The longest batch that it can send.
    fn max_batch(&self) -> usize;

    /// See [`Engine::step`].
    fn step(&self) -> Step;

    /// Whether a key may hold blanks, in the calls on one key that cannot create it.
    fn allows_blanks(&self) -> bool {
        false
    }

    /// Takes all of `calls`, which are at least one, from new to done.
    fn run(&self, calls: &mut [Call], deadline: Deadline) -> impl Future<Output = Result<(), Error>> + Send;
}

/// A request on its way through an engine.
pub enum Call {
    New(Request),
    Started(JobId),
    Done(Answer),
}

impl Call {
    pub fn start(&mut self, submit: impl FnOnce(Request) -> JobId) {
        if let Call::New(request) = std::mem::replace(self, Call::Done(Answer::Miss)) {
            *self = Call::Started(submit(request));
        }
    }

    pub fn job(&self) -> Option<JobId> {
        if let Call::Started(id) = self { Some(*id) } else { None }
    }

    /// Takes the calls out of `engine`, which cancels those that have not ended. Returns the first error.
    pub fn collect(calls: &mut [Call], engine: &mut Engine) -> Result<(), Error> {
        let mut result = Ok(());
        for call in calls {
            let Some(id) = call.job() else { continue };
            *call = Call::Done(Answer::Miss);
            match engine.remove(id) {
                Some(Ok(answer)) => *call = Call::Done(answer),
                Some(Err(error)) => result = result.and(Err(error)),
                None => {}
            }
        }
        result
    }

    pub fn into_answer(self) -> Answer {
        if let Call::Done(answer) = self { answer } else { Answer::Miss }
    }
}

/// The result of a call whose caller blocks.
pub fn block_on<T>(call: impl Future<Output = T>) -> T {
    match std::pin::pin!(call).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(result) => result,
        Poll::Pending => unreachable!("a blocking caller is never pending"),
    }
}

/// Runs one request, which gives up at `deadline`.
pub async fn ask_by(caller: &impl Caller, request: Request, deadline: Deadline) -> Result<Answer, Error> {
    let mut calls = [Call::New(request)];
    caller.run(&mut calls, deadline).await?;
    let [call] = calls;
    Ok(call.into_answer())
}

/// The data of the answer, unless that is a miss or a write that was declined.
pub async fn ask(caller: &impl Caller, request: Request) -> Result<Option<Vec<u8>>, Error> {
    ask_by(caller, request, caller.deadline()).await.map(Answer::into_data)
}

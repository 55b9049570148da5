//! The outcomes of a request, and how each dialect words them.

/// Which wording plain lines are answered in.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[cfg_attr(feature = "cli", derive(clap::ValueEnum))]
pub enum Dialect {
    /// As in `201 STATUS_CREATED`
    #[default]
    Standard,
    /// As in the first specification of the C daemon that Ducky follows
    Draft,
    /// As that daemon itself answers
    Original,
}

/// Why a request was not carried out.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Failure {
    Generic,
    CannotReceive,
    CannotSend,
    UnknownCommand,
    DataTooLong,
    KeyTooLong,
    NoKey,
    NoData,
    Superseded,
    Busy,
}

impl Failure {
    /// Each with the name under which STATS counts it, in the order above.
    pub const ALL: [(Failure, &str); 10] = [
        (Failure::Generic, "errors_generic"),
        (Failure::CannotReceive, "errors_cannot_recv"),
        (Failure::CannotSend, "errors_cannot_send"),
        (Failure::UnknownCommand, "errors_command"),
        (Failure::DataTooLong, "errors_data_size"),
        (Failure::KeyTooLong, "errors_key_length"),
        (Failure::NoKey, "errors_no_key"),
        (Failure::NoData, "errors_no_data"),
        (Failure::Superseded, "errors_superseded"),
        (Failure::Busy, "errors_busy"),
    ];
}

/// What a reply starts with.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Status {
    Ok,
    Created,
    Deleted,
    Part,
    Received,
    Parts,
    /// Parts, with what is stored beside their value.
    Item,
    Updated,
    Miss,
    /// `--listing` does not let the sender list keys.
    NoListing,
    /// The key has a value, and the request needed none.
    Exists,
    NotANumber,
    /// The version or the lease that a write named is no longer the key's.
    Changed,
    /// Another client has the lease or the lock.
    Leased,
    /// The datagram had no valid password.
    Unauthorized,
    /// The write that this one must follow has not run yet.
    TooEarly,
    TooManyLocks,
    Failed(Failure),
}

impl Status {
    /// The three digits that it has in a tagged reply.
    pub fn code(self) -> &'static str {
        &Dialect::Standard.wording(self)[..3]
    }

    /// The status that a tagged reply starts with, by its three digits.
    pub fn of_code(code: &str) -> Option<Status> {
        let others = [
            Status::Ok,
            Status::Created,
            Status::Deleted,
            Status::Part,
            Status::Received,
            Status::Parts,
            Status::Miss,
            Status::Item,
            Status::Updated,
            Status::NoListing,
            Status::Exists,
            Status::NotANumber,
            Status::Changed,
            Status::Leased,
            Status::Unauthorized,
            Status::TooEarly,
            Status::TooManyLocks,
        ];
        others
            .into_iter()
            .chain(Failure::ALL.map(|(failure, _)| Status::Failed(failure)))
            .find(|&status| status.code() == code)
    }
}

impl Dialect {
    /// The code and the word, and the blank before the data if data follows.
    #[inline]
    pub fn wording(self, status: Status) -> &'static str {
        use Dialect::{Draft, Original};
        use Failure::*;
        match (status, self) {
            (Status::Ok, Original) => "200 ",
            (Status::Ok, _) => "200 OK ",
            (Status::Created, Draft | Original) => "201 CREATED",
            (Status::Created, _) => "201 STATUS_CREATED",
            (Status::Deleted, _) => "202 STATUS_DELETED",
            (Status::Part, _) => "203 PART ",
            (Status::Received, _) => "204 RECEIVED ",
            (Status::Parts, _) => "205 PARTS ",
            (Status::Item, _) => "206 ITEM ",
            (Status::Updated, _) => "207 STATUS_UPDATED",
            (Status::Miss, Draft) => "506 ERR_NO_DATA",
            (Status::Miss, Original) => "508 ERR_NOT_FOUND",
            (Status::Miss, _) => "508 ERR_NO_DATA",
            (Status::NoListing, _) => "511 ERR_NO_LISTING see --listing",
            (Status::Exists, _) => "512 ERR_EXISTS",
            (Status::NotANumber, _) => "513 ERR_NOT_A_NUMBER",
            (Status::Changed, _) => "514 ERR_CHANGED",
            (Status::Leased, _) => "515 ERR_LEASED",
            (Status::Unauthorized, _) => "516 ERR_AUTH",
            (Status::TooEarly, _) => "517 ERR_TOO_EARLY",
            (Status::TooManyLocks, _) => "518 ERR_TOO_MANY_LOCKS",
            (Status::Failed(failure), _) => match (failure, self) {
                (Generic, Original) => "500 ERR_UNKNOWN",
                (Generic, _) | (CannotSend, Draft) => "500 ERR_GENERIC_ERROR",
                (CannotReceive, _) => "501 ERR_CANNOT_RECV",
                (CannotSend, _) => "502 ERR_CANNOT_SEND",
                (UnknownCommand, Draft) => "502 ERR_COMMAND_NOT_RECOGNIZED",
                (UnknownCommand, _) => "503 ERR_COMMAND_NOT_RECOGNIZED",
                (DataTooLong, Draft) => "503 ERR_MAX_DATA_SIZE",
                (DataTooLong, _) => "504 ERR_MAX_DATA_SIZE",
                (KeyTooLong, Draft) => "504 ERR_KEY_LENGTH",
                (KeyTooLong, _) => "505 ERR_KEY_LENGTH",
                (NoKey, Draft) => "505 ERR_NO_KEY",
                (NoKey, _) => "506 ERR_NO_KEY",
                (NoData, Draft) => "506 ERR_NO_DATA",
                (NoData, _) => "507 ERR_NO_DATA",
                (Superseded, _) => "509 ERR_SUPERSEDED",
                (Busy, _) => "510 ERR_BUSY",
            },
        }
    }

    /// What a reply ends with.
    pub fn line_end(self) -> &'static str {
        if self == Dialect::Draft { "\r\n" } else { "\n" }
    }
}

//! Answers other devices. [`Server::run`] owns one task for each connection and one for each request.

mod access;
mod allowance;
mod arrivals;
mod catch_up;
mod listings;
mod news_desk;
mod parts;
mod reception;
mod responder;
mod session;

pub use self::arrivals::Server;
pub use self::parts::build;

//! Tests of the history as a holder keeps it.

mod envelopes;
mod graph;
mod history;
mod releases;

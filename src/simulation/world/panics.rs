//! Notices a panic in any task. tokio would only end that task, where the shipped daemon aborts.

use std::cell::RefCell;

thread_local! {
    static FIRST_PANIC: RefCell<Option<String>> = const { RefCell::new(None) };
}

pub fn watch_this_thread() {
    let watched = std::thread::current().id();
    let usual_hook = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        if std::thread::current().id() == watched {
            FIRST_PANIC.set(take().or_else(|| Some(panic.to_string())));
        }
        usual_hook(panic);
    }));
}

pub fn take() -> Option<String> {
    FIRST_PANIC.take()
}

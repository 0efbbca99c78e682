//! Stands in for the kernel's randomness.
//!
//! Encryption, hash maps and tokio's `select!` all draw from it, and none can be handed a seed. So a program that has
//! the simulation in it defines `getrandom` itself, which the standard library and the `getrandom` crate then call.
//! Only a thread that has asked for it gets anything but the kernel's bytes.

use std::cell::RefCell;
use std::ffi::{c_uint, c_void};

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

thread_local! {
    static STREAM: RefCell<Option<StdRng>> = const { RefCell::new(None) };
}

/// Makes all of this thread's randomness follow from a seed. The thread must not have drawn any yet.
pub fn seed_this_thread(seed: u64) {
    STREAM.set(Some(StdRng::seed_from_u64(seed)));
}

/// # Safety
///
/// `buffer` must have room for `length` bytes, as for the function of the C library.
#[unsafe(no_mangle)]
unsafe extern "C" fn getrandom(buffer: *mut c_void, length: usize, flags: c_uint) -> isize {
    let drawn = STREAM.try_with(|stream| {
        let mut bytes = vec![0; length];
        stream.borrow_mut().as_mut()?.fill_bytes(&mut bytes);
        Some(bytes)
    });
    match drawn {
        Ok(Some(bytes)) if length > 0 => {
            // SAFETY: the caller vouches for the buffer, and `bytes` is a new allocation of the same length.
            unsafe { buffer.cast::<u8>().copy_from_nonoverlapping(bytes.as_ptr(), length) };
            length as isize
        }
        // SAFETY: the caller vouches for the buffer.
        _ => unsafe { libc::syscall(libc::SYS_getrandom, buffer, length, flags) as isize },
    }
}

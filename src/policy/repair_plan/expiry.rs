//! Whether a holder may end a release whose grace has passed, and so drop the released packs.

use std::time::Duration;

/// How well a holder is in touch with the members that could tell it of a reason to keep something.
#[derive(Clone, Copy, Debug)]
pub struct Touch {
    /// How long it has been watching without a break.
    pub watched: Duration,
    pub members: usize,
    pub online: usize,
}

impl Touch {
    /// What speaks against an end may have been said while this holder heard nobody.
    pub fn is_current(self, settle: Duration, grace: Duration) -> bool {
        self.watched >= settle.min(grace) && (self.members == 0 || self.online > 0)
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Release {
    /// The head that made it is unknown, or the device that signed that head has been removed.
    pub is_disowned: bool,
    /// The owner has a head of a later format, which may need any pack.
    pub has_unreadable_head: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    /// The release is forgotten, and its packs stay.
    Void,
    /// Its packs are dropped.
    Drop,
    NotYet,
}

/// `is_unopposed` walks the owner's history, so it is asked only if the answer matters.
pub fn judge<E>(release: Release, is_unopposed: impl FnOnce() -> Result<bool, E>) -> Result<Ending, E> {
    if release.is_disowned {
        Ok(Ending::Void)
    } else if !release.has_unreadable_head && is_unopposed()? {
        Ok(Ending::Drop)
    } else {
        Ok(Ending::NotYet)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn packs_are_dropped_only_on_a_members_word_that_nothing_can_oppose() {
        let sound = Release { is_disowned: false, has_unreadable_head: false };
        assert_eq!(judge::<()>(sound, || Ok(true)), Ok(Ending::Drop));
        assert_eq!(judge::<()>(sound, || Ok(false)), Ok(Ending::NotYet));
        assert_eq!(judge(sound, || Err(())), Err(()));
        assert_eq!(judge::<()>(Release { has_unreadable_head: true, ..sound }, || Ok(true)), Ok(Ending::NotYet));
        assert_eq!(judge::<()>(Release { is_disowned: true, ..sound }, || Ok(true)), Ok(Ending::Void));
    }

    #[test]
    fn a_holder_that_has_just_woken_or_hears_nobody_is_not_current() {
        let minute = Duration::from_secs(60);
        let is_current = |watched, members, online| Touch { watched, members, online }.is_current(minute, 100 * minute);
        assert!(is_current(minute, 3, 1) && is_current(minute, 0, 0));
        assert!(!is_current(minute / 2, 3, 3) && !is_current(minute, 3, 0));
    }
}

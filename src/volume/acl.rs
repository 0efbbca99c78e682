//! POSIX access control lists, in the form of Linux's extended attributes. The kernel enforces them; the
//! filesystem keeps them in step with the mode.

pub const ACCESS: &[u8] = b"system.posix_acl_access";
pub const DEFAULT: &[u8] = b"system.posix_acl_default";

const HEADER: [u8; 4] = 2u32.to_le_bytes();
const USER: u8 = 0x01;
const GROUP: u8 = 0x04;
const MASK: u8 = 0x10;
const OTHER: u8 = 0x20;

/// The byte of an entry that has its rights.
const RIGHTS: usize = 2;

/// Each entry is a 16-bit tag, 16 bits of rights and a 32-bit id.
pub struct Acl(Vec<[u8; 8]>);

impl Acl {
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let (entries, rest) = bytes.strip_prefix(&HEADER)?.as_chunks();
        let acl = Self(entries.to_vec());
        let has_every_class = [USER, GROUP, OTHER].iter().all(|&tag| acl.find(tag).is_some());
        (rest.is_empty() && has_every_class).then_some(acl)
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        [&HEADER, self.0.as_flattened()].concat()
    }

    /// Whether the mode alone says as much.
    pub fn is_plain(&self) -> bool {
        self.0.len() == 3
    }

    pub fn permissions(&self) -> u16 {
        self.classes().map(|(at, shift)| u16::from(self.0[at][RIGHTS] & 7) << shift).sum()
    }

    pub fn set_permissions(&mut self, permissions: u16) {
        for (at, shift) in self.classes() {
            self.0[at][RIGHTS] = (permissions >> shift) as u8 & 7;
        }
    }

    fn find(&self, tag: u8) -> Option<usize> {
        self.0.iter().position(|entry| entry[0] == tag)
    }

    /// The entries that the mode's three digits stand for, each with the shift of its digit.
    fn classes(&self) -> impl Iterator<Item = (usize, u16)> + use<> {
        let entries = [self.find(USER), self.find(MASK).or(self.find(GROUP)), self.find(OTHER)];
        entries.into_iter().zip([6, 3, 0]).filter_map(|(at, shift)| Some((at?, shift)))
    }
}

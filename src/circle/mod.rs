//! Who is in the circle, and who of them is present.

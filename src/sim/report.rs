//! What an experiment gives back.

use serde_json::Value;

use super::plot::Panel;

/// Each row is a JSON object, with the same fields in the same order.
pub struct Report {
    pub rows: Vec<Value>,
    pub panels: Vec<Panel>,
}

/// Rounds a value to five significant digits.
pub fn figure(value: f64) -> Value {
    // Adding zero turns a negative zero into a positive one.
    format!("{:.4e}", value + 0.0).parse::<f64>().map_or(Value::Null, Value::from)
}

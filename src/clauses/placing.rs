//! What both the operands and the searches know about the order of values.

use pgrx::pg_sys as oids;

/// Casts that keep values apart and in order, and cannot fail.
pub const ORDER_PRESERVING: [u32; 9] = [
    oids::F_INT4_INT2,
    oids::F_INT8_INT2,
    oids::F_INT8_INT4,
    oids::F_FLOAT8_INT2,
    oids::F_FLOAT8_INT4,
    oids::F_FLOAT8_FLOAT4,
    oids::F_NUMERIC_INT2,
    oids::F_NUMERIC_INT4,
    oids::F_NUMERIC_INT8,
];

/// How close to an interval's end a constant can be put.
const MARGIN: f64 = 1e-9;

/// Where a number lies between two others, strictly inside 0 to 1.
pub fn position_of_number(below: Option<f64>, sought: f64, above: Option<f64>) -> f64 {
    let position = below
        .zip(above)
        .map(|(low, high)| (sought - low) / (high - low));
    position
        .filter(|position| position.is_finite())
        .map_or(0.5, strictly_inside)
}

pub fn strictly_inside(position: f64) -> f64 {
    position.clamp(MARGIN, 1.0 - MARGIN)
}

/// Where a string lies between two others, by its first bytes after those that both share.
pub fn position_of_bytes(below: Option<&[u8]>, sought: &[u8], above: Option<&[u8]>) -> f64 {
    let Some((below, above)) = below.zip(above) else {
        return 0.5;
    };
    let shared = below.iter().zip(above).take_while(|(a, b)| a == b).count();
    // Text uses few of a byte's values, so only those that the three strings hold are counted.
    let tails = [below, sought, above].map(|text| text.get(shared..).unwrap_or_default());
    let bytes = || {
        tails
            .iter()
            .flat_map(|tail| tail.iter().take(8))
            .filter(|byte| byte.is_ascii())
    };
    let (least, greatest) = (*bytes().min().unwrap_or(&0), *bytes().max().unwrap_or(&0));
    let base = f64::from(greatest - least) + 1.0;
    let digit = |byte: &u8| (f64::from(byte.saturating_sub(least))).min(base);
    let [low, own, high] = tails.map(|tail| {
        tail.iter()
            .take(8)
            .rev()
            .fold(0.0, |rest, byte| (digit(byte) + rest) / base)
    });
    Some((own - low) / (high - low))
        .filter(|position| (0.0..=1.0).contains(position))
        .unwrap_or(0.5)
}

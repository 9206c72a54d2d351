//! Standard normal numbers in bulk, by Box and Muller's method in SIMD lanes.
//!
//! They have single precision and reach 6.6 deviations, beyond which lie 3 draws in 100 billion.
//! For a census that is ample, and several times faster than drawing one at a time.

use std::f32::consts::{FRAC_1_SQRT_2, LN_2, PI};

use rand::Rng;

use crate::lanes::vectorized;
use crate::random::Stream;

const PAIRS: usize = 32;
const PER_31_BITS: f32 = 1.0 / 2_147_483_648.0;

pub fn fill(stream: &mut Stream, out: &mut [f64]) {
    vectorized(
        #[inline(always)]
        || {
            let (mut radii, mut angles) = ([0; PAIRS], [0; PAIRS]);
            let mut normals = [0.0; 2 * PAIRS];
            for out in out.chunks_mut(2 * PAIRS) {
                for (radius, angle) in radii.iter_mut().zip(&mut angles) {
                    let bits = stream.next_u64();
                    (*radius, *angle) = ((bits >> 33) as i32, bits as i32);
                }
                for pair in 0..PAIRS {
                    (normals[pair], normals[PAIRS + pair]) = box_muller(radii[pair], angles[pair]);
                }
                for (out, &normal) in out.iter_mut().zip(&normals) {
                    *out = f64::from(normal);
                }
            }
        },
    );
}

/// `angle` places a point on half the circle, and its lowest bit says which half.
#[inline(always)]
fn box_muller(radius: i32, angle: i32) -> (f32, f32) {
    let radius = (-2.0 * ln((radius as f32 + 0.5) * PER_31_BITS)).sqrt();
    let x = angle as f32 * (PER_31_BITS * PI / 2.0);
    let (square, mut sine, mut cosine) = (x * x, 1.0, 1.0);
    for k in [12.0, 10.0, 8.0, 6.0, 4.0, 2.0] {
        sine = 1.0 - sine * square * (1.0 / (k * (k + 1.0)));
        cosine = 1.0 - cosine * square * (1.0 / (k * (k - 1.0)));
    }
    (radius * sine * x, f32::from_bits((radius * cosine).to_bits() ^ ((angle as u32) << 31)))
}

#[inline(always)]
fn ln(value: f32) -> f32 {
    // Splits off a power of two that leaves a number within a factor of root two of one.
    let power = (value.to_bits() as i32 - FRAC_1_SQRT_2.to_bits() as i32) >> 23;
    let rest = f32::from_bits((value.to_bits() as i32 - (power << 23)) as u32);
    let s = (rest - 1.0) / (rest + 1.0);
    let t = s * s;
    let series = 2.0 + t * (2.0 / 3.0 + t * (2.0 / 5.0 + t * (2.0 / 7.0 + t * (2.0 / 9.0))));
    power as f32 * LN_2 + s * series
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pairs_agree_with_the_standard_library() {
        for radius in [0, 1, 977, 1 << 20, 1_234_567_890, i32::MAX] {
            for angle in [i32::MIN, -987_654_321, 0, 12_345_678, i32::MAX] {
                let length = (-2.0 * ((f64::from(radius) + 0.5) / 2f64.powi(31)).ln()).sqrt();
                let turn = f64::from(angle) / 2f64.powi(32) * std::f64::consts::PI;
                let side = if angle % 2 == 0 { 1.0 } else { -1.0 };
                let (a, b) = box_muller(radius, angle);
                assert!((f64::from(a) - length * turn.sin()).abs() < 3e-5);
                assert!((f64::from(b) - side * length * turn.cos()).abs() < 3e-5);
            }
        }
    }
}

//! The latest moves of a search and the changes of gradient that they made, from which L-BFGS
//! corrects a stand-in for the inverse Hessian (Nocedal, 1980).

use crate::dense::{add_scaled, dot};
use crate::lanes::vectorized;

const MOST_PAIRS: usize = 10;

#[derive(Default)]
pub struct Memory {
    /// A move and then its change, for each pair, oldest first.
    pairs: Vec<f64>,
    /// Their inner products.
    curvatures: Vec<f64>,
}

impl Memory {
    pub fn clear(&mut self) {
        self.pairs.clear();
        self.curvatures.clear();
    }

    /// Adds the move of this `length` along `direction`, from one gradient to another.
    pub fn push(&mut self, direction: &[f64], length: f64, gradients: [&[f64]; 2], curvature: f64) {
        if self.curvatures.len() == MOST_PAIRS {
            self.pairs.drain(..2 * direction.len());
            self.curvatures.remove(0);
        }
        self.pairs.reserve(2 * direction.len() * MOST_PAIRS - self.pairs.len());
        self.pairs.extend(direction.iter().map(|d| d * length));
        self.pairs.extend(gradients[1].iter().zip(gradients[0]).map(|(now, before)| now - before));
        self.curvatures.push(curvature);
    }

    /// Multiplies `vector` by the inverse Hessian, given the `stand_in` that does so roughly.
    pub fn solve(&self, vector: &mut [f64], stand_in: impl FnOnce(&mut [f64])) {
        let cells = vector.len();
        let pairs = || self.pairs.chunks_exact(2 * cells).map(|pair| pair.split_at(cells));
        let mut shares = [0.0; MOST_PAIRS];
        vectorized(
            #[inline(always)]
            || {
                for (at, (step, change)) in pairs().enumerate().rev() {
                    shares[at] = dot(step, vector) / self.curvatures[at];
                    add_scaled(-shares[at], change, vector);
                }
            },
        );
        stand_in(vector);
        vectorized(
            #[inline(always)]
            || {
                for (at, (step, change)) in pairs().enumerate() {
                    let share = shares[at] - dot(change, vector) / self.curvatures[at];
                    add_scaled(share, step, vector);
                }
            },
        );
    }
}

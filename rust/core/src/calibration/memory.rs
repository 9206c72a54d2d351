//! The latest moves of a search and the changes of gradient that they made, from which L-BFGS
//! corrects a stand-in for the inverse Hessian (Nocedal, 1980).

use crate::dense::{add_scaled, dot};
use crate::lanes::vectorized;

const MOST_PAIRS: usize = 10;

#[derive(Default)]
pub struct Memory {
    /// A move and then its change, for each pair. A new pair takes the place of the oldest.
    pairs: Vec<f64>,
    /// Their inner products.
    curvatures: [f64; MOST_PAIRS],
    pushed: usize,
}

impl Memory {
    pub fn clear(&mut self) {
        self.pushed = 0;
    }

    /// Adds the move of this `length` along `direction`, from one gradient to another.
    pub fn push(&mut self, direction: &[f64], length: f64, gradients: [&[f64]; 2], curvature: f64) {
        let (cells, place) = (direction.len(), self.pushed % MOST_PAIRS);
        self.pairs.reserve(2 * cells * MOST_PAIRS - self.pairs.len());
        self.pairs.resize(self.pairs.len().max(2 * cells * (place + 1)), 0.0);
        let (step, change) = self.pairs[2 * cells * place..].split_at_mut(cells);
        step.iter_mut().zip(direction).for_each(|(to, d)| *to = d * length);
        let differences = gradients[1].iter().zip(gradients[0]).map(|(now, before)| now - before);
        change.iter_mut().zip(differences).for_each(|(to, difference)| *to = difference);
        (self.curvatures[place], self.pushed) = (curvature, self.pushed + 1);
    }

    /// Multiplies `vector` by the inverse Hessian, given the `stand_in` that does so roughly.
    pub fn solve(&self, vector: &mut [f64], stand_in: impl FnOnce(&mut [f64])) {
        let cells = vector.len();
        let pair = |at: usize| (at, self.pairs[2 * cells * at..][..2 * cells].split_at(cells));
        let pairs =
            || (self.pushed.saturating_sub(MOST_PAIRS)..self.pushed).map(|n| pair(n % MOST_PAIRS));
        let mut shares = [0.0; MOST_PAIRS];
        vectorized(
            #[inline(always)]
            || {
                for (at, (step, change)) in pairs().rev() {
                    shares[at] = dot(step, vector) / self.curvatures[at];
                    add_scaled(-shares[at], change, vector);
                }
            },
        );
        stand_in(vector);
        vectorized(
            #[inline(always)]
            || {
                for (at, (step, change)) in pairs() {
                    let share = shares[at] - dot(change, vector) / self.curvatures[at];
                    add_scaled(share, step, vector);
                }
            },
        );
    }
}

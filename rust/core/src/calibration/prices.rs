//! The price of each cell: how fast its multiplier moves as the box widens.
//!
//! Once the box is wide enough, the weights no longer change, and these rates solve the dual of
//! the linear programme for the least error. Until then they say where to start in a wider box.

use super::problem::{Node, Problem, Stage};
use crate::Result;
use crate::dense::add_scaled;

impl Problem<'_> {
    /// Prices the cells of `roots`, which are at their optimum in `stage`.
    pub fn price(&self, roots: &mut [Node], stage: &Stage) -> Result<()> {
        for root in roots.iter_mut() {
            root.visit(&mut |node| self.guess_prices(node, stage));
        }
        self.correct_prices(roots, &[], &[], stage)
    }

    /// Those at a wall move with it. For the others, this settles only what the tables leave open.
    fn guess_prices(&self, node: &mut Node, stage: &Stage) {
        let guess = |(j, cell): (usize, usize)| {
            let (now, most) = (node.multipliers[j], self.targets.importance[cell]);
            if now.abs() >= stage.limits[cell] {
                return most.copysign(now);
            }
            node.prices.get(j).copied().unwrap_or(now / stage.width).clamp(-most, most)
        };
        node.prices = self.cells(node).enumerate().map(guess).collect();
    }

    /// Changes the prices of free cells so that their totals stay as they are.
    fn correct_prices(
        &self,
        units: &mut [Node],
        above: &[f64],
        prices: &[f64],
        stage: &Stage,
    ) -> Result<()> {
        self.each_reduced(units, above, stage, 0.0, |unit, reduced| {
            let factor = self.free_factor(unit, &reduced.hessian, stage);
            // The second round removes what the ridge left.
            for _ in 0..2 {
                let mut correction = reduced.drift_at(&[&unit.prices, prices].concat());
                factor.solve(&mut correction);
                add_scaled(-1.0, &correction, &mut unit.prices);
            }
            unit.factor = (!stage.is_patient).then_some(factor);
        })?;
        for unit in units.iter_mut().filter(|unit| unit.level > 0 && unit.size > 0.0) {
            let (point, prices) =
                ([&unit.multipliers, above].concat(), [&unit.prices, prices].concat());
            self.correct_prices(&mut unit.children, &point, &prices, stage)?;
        }
        Ok(())
    }
}

//! Annealing, hill climbing and sequential fitting. Each leaves the best selection that it saw.

use rand::RngExt;

use super::moves::Search;
use super::rebuild::Effort;
use super::state::State;
use crate::Result;

pub const USUAL_PATIENCE: usize = 4_000;
/// Steps without a gain after which level moves are taken, and then uphill ones.
const LEVEL_AFTER: usize = 12;
const WARM_AFTER: usize = 300;
/// Steps in one cooling, from its peak down to [`COLD`].
const COOLING: usize = 150;
/// Temperatures, in units of the cost of one miscount. The peaks take turns.
const PEAKS: [f64; 4] = [0.4, 0.8, 1.6, 3.2];
const COLD: f64 = 0.15;
/// How much more an earlier table's error costs than that of the table being fitted.
const PRIORITY: f64 = 1e3;
/// The miscounts above its goal at which a search keeps half of its patience.
const NEAR: f64 = 5.0;
const FAR: f64 = 10.0 * NEAR;
const RESTARTS: usize = 8;
/// With less patience than this, a search cannot afford a rebuild.
const LEAST_TO_REBUILD: usize = 500;
/// Steps without a gain after which swaps give way to a rebuild: far from the goal, and at it.
const REBUILD_AFTER: (usize, usize) = (4, 200);
/// What a rebuild without a gain uses of the patience.
const STEPS_OF_A_REBUILD: usize = 1_200;
/// The miscounts above its goal from which an area gets a thorough rebuild.
const THOROUGH_FROM: f64 = 7.0;
/// That keeps this many partial selections for a step of patience, and no more than this in all.
const WIDTH: (f64, usize) = (0.3, 1 << 17);

impl Search<'_> {
    /// Swaps while that makes headway, so that easy areas keep close to their first draw. Then
    /// rebuilds, and swaps that may go uphill unless those did much better.
    pub fn anneal(&mut self, goal: f64, patience: usize) -> Result<()> {
        self.swap_at_random(goal);
        let (mut stale, mut most) = (0, patience);
        if patience >= LEAST_TO_REBUILD {
            stale = self.temper(goal, patience, 0, |search, excess| {
                // Easy areas have short runs of bad luck too, but seldom while they are far away.
                let is_far = excess > FAR * search.usual_cost();
                let least = if is_far { REBUILD_AFTER.0 } else { LEVEL_AFTER };
                ((REBUILD_AFTER.1 as f64 * search.nearness(excess)) as usize).max(least)
            })?;
            if self.rebuild_while_it_helps(goal, patience)? {
                (stale, most) = (0, LEVEL_AFTER);
            }
        }
        self.temper(goal, patience, stale, |search, excess| {
            search.allowance(excess, patience).min(most)
        })?;
        Ok(())
    }

    /// Anneals, and once more from a fresh draw if that just misses an exact fit. Households with
    /// their persons can be trapped where only many changes of size at once would help.
    pub fn anneal_twice(
        &mut self,
        goal: f64,
        patience: usize,
        mut redraw: impl FnMut(&mut Self) -> Vec<u32>,
    ) -> Result<()> {
        self.anneal(goal, patience)?;
        let (cost, unit) = (self.state.cost, self.usual_cost());
        let just_misses = goal < unit && (unit..THOROUGH_FROM * unit).contains(&(cost - goal));
        let has_persons = || {
            let counts = self.members.counts(self.state.patterns);
            counts.is_some_and(|counts| counts.all.vary_in_length())
        };
        if just_misses && patience >= USUAL_PATIENCE && has_persons() {
            let (first, fresh) = (self.state.households.clone(), redraw(self));
            self.state.adopt(&fresh);
            self.anneal(goal, patience)?;
            if cost <= self.state.cost {
                self.state.adopt(&first);
            }
            self.note_move();
        }
        Ok(())
    }

    /// Returns whether rebuilds have done far more than swaps could.
    fn rebuild_while_it_helps(&mut self, goal: f64, patience: usize) -> Result<bool> {
        let (members, before) = (self.members, self.state.cost);
        let Some(counts) = (before > goal).then(|| members.counts(self.state.patterns)).flatten()
        else {
            return Ok(false);
        };
        // Only swaps can aim at an amount.
        let in_amounts = |state: &State| -> f64 {
            counts.amounts.iter().map(|&cell| state.costs.of(cell, state.errors[cell])).sum()
        };
        let excess = |state: &State| state.cost - in_amounts(state) - goal;
        let (unit, mut idle) = (self.usual_cost(), 0);
        while excess(&self.state) > 0.0 {
            let cost = self.state.cost;
            self.rebuild(counts, Effort::quick(goal < unit))?;
            if self.state.cost >= before - self.dust {
                break;
            }
            if excess(&self.state) >= THOROUGH_FROM * unit {
                let width = ((WIDTH.0 * patience as f64) as usize).min(WIDTH.1);
                self.rebuild(counts, Effort::thorough(width, excess(&self.state) / unit))?;
                if excess(&self.state) >= THOROUGH_FROM * unit {
                    break;
                }
            }
            idle = if self.state.cost < cost - self.dust { 0 } else { idle + 1 };
            // An exact ending seldom misplaces more than one unit, so a few more may be bad luck.
            let retries = if goal < unit && excess(&self.state) >= 3.0 * unit { 3 } else { 0 };
            let allowance = self.allowance(self.state.cost - goal, patience);
            if idle >= allowance / STEPS_OF_A_REBUILD + retries {
                break;
            }
        }
        Ok(before - self.state.cost > NEAR * unit && in_amounts(&self.state) <= goal)
    }

    /// Swaps until `allowance(excess)` steps have gained nothing, of which `stale` have been taken, and
    /// returns their number. It stays cold at first, and is then reheated and cooled again and again,
    /// which is why it needs no tuning.
    fn temper(
        &mut self,
        goal: f64,
        patience: usize,
        mut stale: usize,
        allowance: impl Fn(&Self, f64) -> usize,
    ) -> Result<usize> {
        self.state.mark();
        let usual = self.weights.iter().sum::<f64>() / self.weights.len() as f64;
        let (mut best, mut unit) = (self.state.cost, self.usual_cost());
        let warm_after = WARM_AFTER.min(patience / 2);
        while best > goal && stale < allowance(self, best - goal) {
            self.control.check()?;
            let mut rise = 0.0;
            if let Some(warm) = stale.checked_sub(warm_after) {
                if warm % COOLING == 0 {
                    self.state.rewind();
                    unit = self.some_unit_cost();
                }
                let peak = PEAKS[warm / COOLING % PEAKS.len()];
                let temperature = peak + (COLD - peak) * (warm % COOLING) as f64 / COOLING as f64;
                // The Metropolis rule, exp(-rise / T), drawn as the greatest rise to accept.
                rise = -unit * temperature * libm::log(1.0 - self.rng.random::<f64>());
            }
            // The best whole numbers may need a pattern that the fractional fit gave no weight.
            let floor = usual * (1e-9 + stale.saturating_sub(warm_after) as f64 / patience as f64);
            let (downhill, allowed) = (-self.dust, rise + self.dust);
            if rise > 2.0 * unit {
                let slot = self.any_slot();
                self.swap_within(slot, &[allowed], floor);
            } else {
                let slot = self.suspect();
                let limits =
                    if stale < LEVEL_AFTER { &[downhill][..] } else { &[downhill, allowed] };
                self.swap_within(slot, limits, floor);
            }
            stale += 1;
            if self.state.cost < best - self.dust {
                (best, stale) = (self.state.cost, 0);
            }
            if self.state.cost <= best + self.dust {
                self.state.mark();
            }
        }
        self.state.rewind();
        Ok(stale)
    }

    /// The share of `patience` for a search that is still `excess` above its goal. A few more
    /// steps may close a small gap, but would only nibble at a large one.
    pub fn allowance(&self, excess: f64, patience: usize) -> usize {
        ((patience as f64 * self.nearness(excess)) as usize).max(self.least_patience.min(patience))
    }

    fn nearness(&self, excess: f64) -> f64 {
        let distance = excess / (NEAR * self.usual_cost());
        1.0 / (1.0 + distance * distance)
    }

    fn usual_cost(&self) -> f64 {
        let weights = &self.state.costs.weights[1..];
        weights.iter().sum::<f64>() / weights.len() as f64
    }

    fn some_unit_cost(&mut self) -> f64 {
        let weights = &self.state.costs.weights;
        let start = self.rng.random_range(0..weights.len());
        weights[start..].iter().chain(weights).copied().find(|&w| w > 0.0).unwrap_or(0.0)
    }

    /// Takes only swaps that help.
    pub fn descend(&mut self, goal: f64, patience: usize) -> Result<()> {
        self.swap_at_random(goal);
        let mut stale = 0;
        while self.state.cost > goal && stale < self.allowance(self.state.cost - goal, patience) {
            self.control.check()?;
            let (before, slot) = (self.state.cost, self.suspect());
            self.swap_within(slot, &[-self.dust], 1e-200);
            stale = if self.state.cost < before { 0 } else { stale + 1 };
        }
        self.state.mark();
        Ok(())
    }

    /// Descends, and starts again from a fresh draw when it is stuck.
    pub fn climb(
        &mut self,
        goal: f64,
        patience: usize,
        mut redraw: impl FnMut(&mut Self) -> Vec<u32>,
    ) -> Result<()> {
        let mut best = (f64::INFINITY, Vec::new());
        for attempt in 0..RESTARTS {
            if attempt > 0 {
                let fresh = redraw(self);
                self.state.adopt(&fresh);
            }
            self.descend(goal, patience.div_ceil(RESTARTS))?;
            if self.state.cost < best.0 {
                best = (self.state.cost, self.state.households.clone());
            }
            if best.0 <= goal {
                break;
            }
        }
        self.state.adopt(&best.1);
        Ok(())
    }

    /// Fits the most important tables first, and among equals the worst fitted (Huang and
    /// Williamson, 2001). Each stops at its `acceptable` error, which has a value a cell.
    pub fn fit_in_turn(
        &mut self,
        table_of_cell: &[u32],
        acceptable: &[f64],
        patience: usize,
    ) -> Result<()> {
        let costs = self.state.costs.clone();
        let cells: Vec<usize> = (0..table_of_cell.len()).collect();
        let mut tables: Vec<&[usize]> =
            cells.chunk_by(|&a, &b| table_of_cell[a] == table_of_cell[b]).collect();
        let cost_of = |table: &[usize], errors: &[f64]| -> f64 {
            table.iter().map(|&cell| costs.of(cell, errors[cell])).sum()
        };
        let urgency = |table: &[usize]| {
            let importance = table.iter().map(|&cell| costs.weights[cell]).fold(0.0, f64::max);
            (importance, cost_of(table, &self.state.errors))
        };
        tables.sort_by(|a, b| {
            urgency(b).partial_cmp(&urgency(a)).unwrap_or(std::cmp::Ordering::Equal)
        });

        self.state.costs.weights.fill(0.0);
        for table in tables {
            for &cell in table {
                self.state.costs.weights[cell] = costs.weights[cell];
            }
            self.state.reprice();
            self.anneal(acceptable[table[0]] + self.dust, patience)?;
            // From here on its cells may get better for nothing, but not worse.
            for &cell in table {
                self.state.costs.slack[cell] = self.state.errors[cell].abs().max(costs.slack[cell]);
                self.state.costs.weights[cell] *= PRIORITY;
            }
        }
        self.state.costs = costs;
        self.state.reprice();
        Ok(())
    }
}

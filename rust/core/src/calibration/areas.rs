//! Fits many areas at once, filling the lanes of each pass with whichever areas need it.

use faer::Mat;

use super::descent::{Descent, Metric, Need};
use super::link::PINNED;
use super::packs::{Pack, Quad, WIDTH};
use super::pass::{Batch, Route};
use super::problem::{Node, Problem, Stage};
use super::shared::Shared;
use crate::Result;

/// Areas that share passes. Enough to keep lanes full, and few enough to share out over threads.
pub const CHUNK: usize = 128;

/// Of those, the ones that search at a time, so that their memories stay in the cache.
const LIVE: usize = 24;

struct Live<'n, 'a> {
    area: &'n mut Node,
    search: Descent<'a>,
    /// Its pool, and the route that its next pass takes.
    request: Option<(u32, Option<Route>)>,
}

impl<'a> Problem<'a> {
    /// Fits each area's own cells, with the coarser multipliers held at `above`.
    pub fn fit_areas(&self, areas: &mut [Node], above: &[f64], stage: &Stage) -> Result<()> {
        let mut areas: Vec<&mut Node> = areas.iter_mut().filter(|area| area.size > 0.0).collect();
        self.run_searches(&mut areas, above, stage)?;
        // Where tables cannot be met, zero cells may have to give way too.
        areas.retain(|area| {
            !stage.is_patient
                && !area.gave_up
                && area.multipliers.contains(&PINNED)
                && !self.own_error(area).1
        });
        areas.iter_mut().for_each(|area| self.widen(area, stage, stage));
        self.run_searches(&mut areas, above, stage)?;
        // The pins may have hidden enormous weights, and then a fresh start is quicker.
        areas.retain(|area| area.gave_up && area.totals[0] > 2.0 * area.size);
        for area in &mut areas {
            for (j, cell) in self.cells(area).enumerate() {
                area.multipliers[j] =
                    if self.is_zero_cell(area, j) { -stage.limits[cell] } else { 0.0 };
            }
        }
        self.run_searches(&mut areas, above, stage)
    }

    fn run_searches(&self, areas: &mut [&mut Node], above: &[f64], stage: &Stage) -> Result<()> {
        let link = &self.calibrator.link;
        // A route of `None` asks for curvature.
        let request = |area: &Node, search: &Descent| {
            let route = match search.need() {
                Need::Nothing => return None,
                Need::Curvature => None,
                Need::Totals | Need::Digits => {
                    let point = [search.point(), above];
                    Some(Route::choose(link, self.pool(area), point, search.is_far()))
                }
            };
            Some((self.targets.pool[area.unit], route))
        };
        let (mut queue, mut live) = (areas.iter_mut(), Vec::with_capacity(LIVE));
        loop {
            for area in queue.by_ref().take(LIVE - live.len()) {
                let search = self.search(area, above, stage);
                live.push(Box::new(Live { request: request(area, &search), area, search }));
            }
            if live.is_empty() {
                return Ok(());
            }
            let mut waiting: Vec<(u32, Option<Route>, usize)> = (live.iter().enumerate())
                .filter_map(|(index, each)| each.request.map(|(pool, route)| (pool, route, index)))
                .collect();
            waiting.sort_unstable();
            let lanes =
                |pass: &[(u32, Option<Route>, usize)]| pass[0].1.map_or(WIDTH, Route::lanes);
            let alike = waiting.chunk_by(|a, b| (a.0, a.1) == (b.0, b.1));
            let mut passes: Vec<_> = alike.flat_map(|alike| alike.chunks(lanes(alike))).collect();
            // A part-filled pass costs as much as a full one, so it waits while others can run.
            if passes.iter().any(|pass| pass.len() == lanes(pass)) {
                passes.retain(|pass| pass.len() == lanes(pass));
            } else if passes.iter().any(|pass| pass[0].1.is_some()) {
                passes.retain(|pass| pass[0].1.is_some());
            }

            for pass in passes {
                self.control.check()?;
                let (pool, route) = (&self.calibrator.pools[pass[0].0 as usize], pass[0].1);
                let points = pass.iter().map(|&(.., index)| {
                    let Live { area, search, .. } = &*live[index];
                    (self.targets.scale[area.unit], search.point().iter().chain(above))
                });
                let members = pass.iter().map(|request| request.2);
                if let Some(route) = route {
                    let totals = pool.totals(link, route, points);
                    for (totals, index) in totals.into_iter().zip(members.clone()) {
                        self.note_totals(live[index].area, &totals);
                        live[index].search.tell_totals(totals, route == Route::Rough);
                    }
                } else {
                    let batch = Batch::new(self.calibrator.cells(), points);
                    let damping = Quad::from_fn(|lane| {
                        pass.get(lane).map_or(0.0, |request| live[request.2].search.damping())
                    });
                    let hessians = pool.curvatures(link, &batch, damping, pass.len());
                    for (hessian, index) in hessians.iter().zip(members.clone()) {
                        live[index].search.tell_curvature(hessian);
                    }
                }
                for index in members {
                    let each = &mut *live[index];
                    each.area.passes += 1;
                    each.request = request(each.area, &each.search);
                }
            }
            for done in live.extract_if(.., |each| each.request.is_none()) {
                let Live { area, search, .. } = *done;
                area.gave_up = search.gave_up();
                (area.multipliers, area.totals) = search.finish();
            }
        }
    }

    /// Calls `visit` with each area that is not empty and its Hessian over all cells.
    pub fn each_curvature(
        &self,
        areas: &mut [Node],
        above: &[f64],
        damping: f64,
        mut visit: impl FnMut(&mut Node, Mat<f64>),
    ) -> Result<()> {
        let mut areas: Vec<&mut Node> = areas.iter_mut().filter(|area| area.size > 0.0).collect();
        let pool_of = |area: &Node| self.targets.pool[area.unit];
        areas.sort_by_key(|area| pool_of(area));
        for alike in areas.chunk_by_mut(|a, b| pool_of(a) == pool_of(b)) {
            for pass in alike.chunks_mut(WIDTH) {
                self.control.check()?;
                let points = pass.iter().map(|area| {
                    (self.targets.scale[area.unit], area.multipliers.iter().chain(above))
                });
                let batch = Batch::new(self.calibrator.cells(), points);
                let (pool, link) = (self.pool(pass[0]), &self.calibrator.link);
                let curvatures = pool.curvatures(link, &batch, Quad::splat(damping), pass.len());
                for (area, curvature) in pass.iter_mut().zip(curvatures) {
                    visit(area, curvature);
                }
            }
        }
        Ok(())
    }

    /// The diagonal of `node`'s Hessian over `cells` at the design weights.
    pub fn stiffness(&self, node: &Node, cells: std::ops::Range<usize>) -> Vec<f64> {
        if node.level == 0 {
            let scale = self.targets.scale[node.unit] * self.calibrator.link.first_slope();
            return self.pool(node).design.squares[cells]
                .iter()
                .map(|square| square * scale)
                .collect();
        }
        let mut sum = vec![0.0; cells.len()];
        for child in &node.children {
            crate::dense::add_scaled(1.0, &self.stiffness(child, cells.clone()), &mut sum);
        }
        sum
    }

    fn search(&self, area: &mut Node, above: &[f64], stage: &Stage) -> Descent<'a> {
        let cells = self.cells(area);
        let aim = self.aim(area, above, stage, self.stiffness(area, cells.clone()));
        let pool = &self.calibrator.pools[self.targets.pool[area.unit] as usize];
        let scale = self.targets.scale[area.unit];
        let metric = match area.factor.take() {
            Some(factor) => Metric::Own(factor),
            None if stage.index > 0 && stage.is_patient => Metric::None,
            None => Metric::Shared(Shared::new(self.calibrator, pool, scale)),
        };
        let mut search = Descent::new(aim, area.multipliers.clone(), metric);
        // At the design weights, the first totals need no pass.
        let is_at_start = area.multipliers.iter().chain(above).all(|&value| value == 0.0);
        if is_at_start && self.calibrator.link.starts_free() {
            let totals: Vec<f64> = pool.starting_totals().iter().map(|sum| sum * scale).collect();
            self.note_totals(area, &totals);
            search.tell_totals(totals, false);
            area.passes += 1;
        }
        search
    }
}

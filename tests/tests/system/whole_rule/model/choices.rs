//! Lets straight-line code say "either", by running it once for each way of choosing.

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Choices {
    /// For each choice in this run, the option to take and how many there are.
    script: Vec<(usize, usize)>,
    made: usize,
}

impl Choices {
    pub fn either(&mut self) -> bool {
        self.pick(&[false, true]) == Some(true)
    }

    /// One of `options`, unless there is none.
    pub fn pick<T: Clone>(&mut self, options: &[T]) -> Option<T> {
        if options.len() < 2 {
            return options.first().cloned();
        }
        if self.made == self.script.len() {
            self.script.push((0, options.len()));
        }
        self.made += 1;
        Some(options[self.script[self.made - 1].0].clone())
    }

    /// The choices for the next run, until all have been tried.
    pub fn next_run(mut self) -> Option<Self> {
        while let Some((taken, count)) = self.script.pop() {
            if taken + 1 < count {
                self.script.push((taken + 1, count));
                return Some(Self { script: self.script, made: 0 });
            }
        }
        None
    }
}

#[test]
fn every_way_of_choosing_is_run_once() {
    let mut runs = Vec::new();
    let mut next = Some(Choices::default());
    while let Some(mut choices) = next {
        runs.push(if choices.either() { choices.pick(&[1, 2, 3]) } else { None });
        next = choices.next_run();
    }
    assert_eq!(runs, [None, Some(1), Some(2), Some(3)]);
}

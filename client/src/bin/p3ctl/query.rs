//! The flags that pick packets and fields, and the printing of what a device answers to them.

use p3_client::v1;
use p3_query::{DEFAULT_FIELDS, Kind, Lines, Query, Style};

use crate::failure::{Done, Failure};
use crate::output::Output;
use crate::results::{Origin, Printer};

#[derive(clap::Args)]
pub struct QueryArgs {
    /// Print these, a line for each packet, such as time,src,dst,l4.dport
    #[arg(long, value_name = "NAME,...", value_delimiter = ',')]
    fields: Vec<String>,
    /// Take only the packets for which this holds, such as 'src in 10.0.0.0/8 && dport == 443'
    #[arg(long, value_name = "CONDITION")]
    r#where: Option<String>,
}

impl QueryArgs {
    /// The query. It has no fields if whole results are wanted.
    pub fn query(&self, out: &Output) -> Result<Query, Failure> {
        let query = Query::new(&self.fields, self.r#where.as_deref())?;
        Ok(if out.style == Style::Csv { query.or_fields(DEFAULT_FIELDS) } else { query })
    }
}

/// Prints what a device made of packets: their fields if the query has any, or else whole results.
pub struct DevicePrinter {
    query: Query,
    lines: Option<Lines>,
    is_first: bool,
    pub whole: Printer,
}

impl DevicePrinter {
    pub fn new(query: Query, out: &Output) -> Self {
        let lines = (!query.fields().is_empty()).then(|| Lines::new(out.style, query.fields()));
        Self { query, lines, is_first: true, whole: Printer::default() }
    }

    /// What to ask the device. Text needs a query even for whole results, to show their values.
    pub fn request(&self, out: &Output) -> Option<v1::Query> {
        (self.query != Query::default() || !out.is_json).then(|| v1::Query {
            fields: self.query.fields().to_vec(),
            condition: self.query.condition().unwrap_or_default().to_owned(),
        })
    }

    /// Checks that the device has understood the query, and prints the heading once.
    pub fn begin(&mut self, is_answered: bool, out: &mut Output) -> Done {
        if !is_answered && self.query != Query::default() {
            let why = "the device, or the daemon, is too old for fields and conditions; upgrade it";
            return Err(Failure::Message(why.to_owned()));
        }
        match &self.lines {
            Some(lines) if std::mem::take(&mut self.is_first) => {
                out.bytes(lines.heading().as_bytes())
            }
            _ => Ok(()),
        }
    }

    /// Prints one packet. An old device gives no `answer`.
    pub fn print(
        &mut self,
        origin: Origin<'_>,
        result: v1::ParseResult,
        answer: Option<&v1::Answer>,
        out: &mut Output,
    ) -> Done {
        let kind = |field: &v1::Field| if field.is_number { Kind::Number } else { Kind::Text };
        let fields = answer.map(|answer| answer.fields.as_slice());
        if let Some(odd) = fields.into_iter().flatten().find(|own| !kind(own).admits(&own.text)) {
            return Err(Failure::Message(format!(
                "the device gave {:.100?} for a value",
                odd.text
            )));
        }
        let Some(lines) = &self.lines else {
            let shown =
                fields.map(|all| all.iter().map(|own| (&*own.name, own.text.clone())).collect());
            return self.whole.print(out, origin, &result.try_into()?, shown, None);
        };
        let (names, mut line) = (self.query.fields(), Vec::new());
        lines.write_given(&mut line, |nth| {
            let field = fields?.iter().find(|field| field.name == names[nth])?;
            Some((&field.text, kind(field)))
        });
        out.bytes(&line)
    }

    /// Whether it prints whole results.
    pub fn is_whole(&self) -> bool {
        self.lines.is_none()
    }
}

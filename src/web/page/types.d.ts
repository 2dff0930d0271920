// The parts of the API's answers that the page uses, and what its modules hand each other.

export interface Status {
  site: string;
  version: string;
  timezone: string;
  simulated: boolean;
  time: string;
  clock_set: boolean;
  uptime_s: number;
  stalled: string | null;
  problems: Problem[];
  signals: Record<string, { value: number | null; age_s: number | null } | undefined>;
  control: Control | null;
  devices: Device[];
  buses: { name: string; connected: boolean; load_pct: number }[];
  journal: { size_bytes: number; stored_values: number } & Losses;
  outputs: ({ name: string; backlog_values: number; delivered_values: number } & Losses)[];
}

export interface Problem {
  key: string;
  level: number;
  source: string;
  text: string;
  since: string;
  dismissible?: boolean;
}

interface Losses {
  lost_values: number;
  problem: string | null;
}

export interface Control {
  state: string;
  reason: string;
  inverter_state: "forced" | "safe" | "owner" | "unknown";
  decided_by: string | null;
  limited_by: string | null;
  mode: string | null;
  asked_w: number | null;
  applied_w: number | null;
  pv_max_w: number | null;
  strategies: Strategy[];
  override: { action: string; power_w: number; remaining_s: number } | null;
  max_charge_w: number;
  max_discharge_w: number;
  cycle_s: number;
  cycles: number;
  missed_cycles: number;
  feed_gap_s: number | null;
  max_feed_gap_s: number | null;
  flash_writes: number;
  flash_budget: number;
  meter_lag_s: number | null;
  verified: boolean;
}

export interface Strategy {
  name: string;
  shadow: boolean;
  asked_w: number | null;
  reason: string;
  error: string | null;
}

export interface Device {
  name: string;
  bus: string;
  profile: string;
  online: boolean;
  serial_number: string | null;
  model: string | null;
  faults: string[];
  problem: string | null;
  requests: number;
  skipped_polls: number;
  errors: Record<string, number>;
  latency_ms: number | null;
}

export interface Signal {
  name: string;
  address: number | null;
  value: number | string | null;
  unit: string | null;
  text: string | null;
  label: string | null;
  age_s: number | null;
}

/** In Unix seconds. */
export interface Span {
  start: number;
  end: number;
}

export interface Plan {
  strategy: string | null;
  summary: string;
  slots: (Span & { battery_w: number; grid_w: number; soc_pct: number; action: string })[];
}

export interface Outlook {
  prices: (Span & { buy: number; sell: number; estimated: boolean })[];
}

export interface History {
  start: number;
  step_s: number;
  fields: Record<string, Record<"mean" | "min" | "max", (number | null)[]>>;
}

export type Total = `${"pv" | "load" | "import" | "export" | "charge" | "discharge"}_kwh`;
export type Period = Span & { date: string } & Record<Total, number | null>;

export interface StoredEvent {
  time: string;
  kind: string;
  level: "info" | "warning" | "error";
  source: string;
  text: string;
}

export interface Point extends Span {
  value: number;
  min?: number;
  max?: number;
  note?: string;
}

export interface Series {
  label: string;
  /** A class that sets `--color`. */
  color: string;
  shape: "line" | "area" | "band" | "steps" | "bars";
  points: Point[];
  format: (value: number) => string;
  dashed?: boolean;
}

export interface Picture extends Span {
  series: Series[];
  /** The chart below names the times. */
  sharesAxis?: boolean;
  /** Fixes the ends of the axis. */
  limits?: [number, number];
  /** Names the periods of a bar chart, in place of a time axis. */
  periods?: (Span & { short: string; long: string })[];
}

export interface View {
  /** Called when the view comes up, with the parameters in the address. */
  enter?(parameters: URLSearchParams): void;
  /** Called with each status while the view is up. */
  update(status: Status): void;
}
